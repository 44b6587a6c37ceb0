"""General numerics: densities, random draws and linear algebra."""

from pymc_regimes.kernels import load_on_first_use

__getattr__ = load_on_first_use(__name__)
