"""Which regime held when, and how the chain moves."""
