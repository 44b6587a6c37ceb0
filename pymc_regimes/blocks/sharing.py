"""What differs by regime and what all regimes share, and how heavy the noise's tails are."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Bools, Tensor
from pymc_regimes.blocks.builder import Builder, floats
from pymc_regimes.blocks.contract import Values
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.linear import INTERCEPT, coefficient_names
from pymc_regimes.inputs import require_choice

DEFAULT_NU = (2.0, 0.1)  # Juárez and Steel (2010)
_INITIAL_NU = 8.0
_WORDS = ("mean", "sigma", "lags")


def read_switching(
    switching: Any, columns: Sequence[str] = (), lags: int = 0, noise: str = "sigma"
) -> tuple[Bools, bool]:
    """Tell whether each coefficient switches, and whether sigma does, which is also ``noise``."""
    names = coefficient_names(columns, lags)
    if switching is None:
        return np.ones(len(names), bool), True
    is_several = isinstance(switching, Iterable) and not isinstance(switching, str)
    chosen = [str(x) for x in switching] if is_several else [str(switching)]
    choices = [
        "mean",
        INTERCEPT,
        *dict.fromkeys([noise, "sigma"]),
        *columns,
        *["lags"] * bool(lags),
        *names[1 + len(columns) :],
    ]
    if not chosen:
        raise ValueError(
            f"switching is empty, so the regimes are all alike. List some of {choices}."
        )
    for i, name in enumerate(chosen):
        require_choice(f"switching[{i}]", name, choices)
        if name in (*_WORDS, noise) and name in columns:
            raise ValueError(
                f"switching[{i}] is {name!r}, which is also a column of X. Rename the column."
            )
    chosen += [INTERCEPT] * ("mean" in chosen) + names[1 + len(columns) :] * ("lags" in chosen)
    return np.isin(names, chosen), "sigma" in chosen or noise in chosen


def add_sigma(builder: LikelihoodBuilder, a: Any, b: Any, start: Any, switches: bool) -> Tensor:
    """Add ``{name}_sigma``, whose square is ``InverseGamma(a, b)``."""
    if switches:
        prior = pm.InverseGamma.dist(a, b, shape=builder.size)
        return builder.free("sigma", prior, start, builder.dim, is_root=True)
    shared = builder.free("shared_sigma", pm.InverseGamma.dist(a, b), np.mean(start), is_root=True)
    return builder.derived("sigma", pt.full(builder.size, shared), builder.dim)


def add_nu(builder: Builder, tails: str, prior: tuple[float, float]) -> Tensor | None:
    """Add ``{name}_nu`` if the tails are Student's."""
    require_choice("tails", tails, ("normal", "student"))
    if tails == "normal":
        return None
    return builder.free("nu", pm.Gamma.dist(*floats(*prior)), _INITIAL_NU)


def tail_quantities(draws: Values) -> Values:
    """Give a summary the degrees of freedom, if there are any."""
    return {"nu": draws["nu"][:, None]} if "nu" in draws else {}


def noise_fields(values: Values, nu_prior: tuple[float, float]) -> dict[str, Any]:
    """Give kernels ``sigma``, of length one if shared, and ``nu`` as `numerics.tails` has it."""
    return {
        "sigma": values["sigma" if "sigma" in values else "shared_sigma"].reshape(-1),
        "shared_sigma": None,
        "nu": values["nu"].reshape(1) if "nu" in values else np.empty(0),
        "nu_prior": np.array(nu_prior),
    }
