"""The laws of `SwitchingGLM`. A module loads numba, so it is imported only once it is chosen."""

from importlib import import_module

from pymc_regimes import kernels
from pymc_regimes.inputs import require_choice
from pymc_regimes.likelihoods.glm.stream import Family

#: The module that defines each family, under its name in capitals.
_MODULES = {
    "normal": "normal",
    "student": "normal",
    "lognormal": "normal",
    "gamma": "gamma",
    "beta": "beta",
    "binomial": "binomial",
    "poisson": "counts",
    "negative_binomial": "counts",
    "von_mises": "von_mises",
    "categorical": "categorical",
    "ordinal": "ordinal",
}


def load_family(name: str, argument: str) -> Family:
    """Look up the family that a user has named."""
    require_choice(argument, name, list(_MODULES))
    kernels.require_compiler()
    family: Family = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name.upper())
    return family
