"""The PyTensor Ops, their gradients, and their numba and JAX forms."""

from pymc_regimes.ops.exponential import exponential
from pymc_regimes.ops.forward import log_likelihood
from pymc_regimes.ops.recurrence import recurrence
from pymc_regimes.ops.simulation import autoregress, sample_path
from pymc_regimes.ops.stationary import stationary

__all__ = [
    "autoregress",
    "exponential",
    "log_likelihood",
    "recurrence",
    "sample_path",
    "stationary",
]
