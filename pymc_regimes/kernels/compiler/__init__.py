"""What makes numba compile the kernels several times faster; `jit` is the way in.

Left alone, numba copies every callee into its caller, and optimises and assembles the lot again
at each level of nesting, with a wrapper for Python at each. Here a function is a `Piece`: a short
one is copied into its callers and goes no further by itself, and a long one is assembled once and
called through the linker. Only what Python really calls gets a wrapper.

That is the work of `pieces`, `library` and `dispatcher`, which lean on numba's internals. Where
they are untested they are never imported, and if they fail numba takes over. `plain` and
`on_demand` serve either way.
"""
