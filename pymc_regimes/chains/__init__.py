"""The families of chains: a module or a folder for each."""
