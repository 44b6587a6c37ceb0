"""How kernels are compiled, cached and called: the only code that leans on numba's internals."""

from pymc_regimes.kernels import load_on_first_use

__getattr__ = load_on_first_use(__name__)
