"""What differs by regime and what all regimes share, and how heavy the noise's tails are."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_regimes._typing import Bools, Lags, Tensor
from pymc_regimes.blocks.builder import Builder
from pymc_regimes.blocks.contract import Values
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.linear import INTERCEPT, coefficient_names, terms_by_name
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.inputs import Predictors, require_choice

DEFAULT_NU = (2.0, 0.1)  # Juárez and Steel (2010)
_INITIAL_NU = 8.0


def read_switching(
    switching: Any,
    predictors: Predictors | None = None,
    lags: Lags = (),
    noise: str | None = "sigma",
    level: str = "mean",
) -> tuple[Bools, bool]:
    """Tell whether each coefficient switches, and whether the ``noise`` does, if there is any.

    The intercept is also called "mean" and ``level``, and the noise "sigma".
    """
    switches = np.zeros(len(coefficient_names(predictors.names if predictors else (), lags)), bool)
    if switching is None:
        return ~switches, True
    is_several = isinstance(switching, Iterable) and not isinstance(switching, str)
    chosen = [str(x) for x in switching] if is_several else [str(switching)]
    terms, of_table = terms_by_name(predictors, lags), terms_by_name(predictors, ())
    levels, noises = ("mean", level), (noise, "sigma") if noise else ()
    choices = list(dict.fromkeys([*levels, INTERCEPT, *noises, *terms]))
    if not chosen:
        raise ValueError(
            f"switching is empty, so the regimes are all alike. List some of {choices}."
        )
    for i, name in enumerate(chosen):
        require_choice(f"switching[{i}]", name, choices)
        if name in (*levels, *noises, "lags") and name in of_table:
            raise ValueError(
                f"switching[{i}] is {name!r}, which is also a column of X. Rename the column."
            )
        switches[terms.get(INTERCEPT if name in levels else name, [])] = True
    return switches, any(name in chosen for name in noises)


def add_switching(
    builder: LikelihoodBuilder, name: str, prior: Prior, start: Any, switches: bool = True
) -> Tensor:
    """Add a parameter with a value for each regime, which repeats one unless it ``switches``."""
    if switches:
        return builder.free(name, replace(prior, shape=builder.size), start, builder.dim)
    shared = builder.free(f"shared_{name}", prior, np.mean(start), name=name)
    return builder.derived(name, pt.full(builder.size, shared), builder.dim)


def add_nu(builder: Builder, tails: str, prior: tuple[float, float]) -> Tensor | None:
    """Add ``{name}_nu`` if the tails are Student's."""
    require_choice("tails", tails, ("normal", "student"))
    if tails == "normal":
        return None
    return builder.free("nu", Prior("Gamma", *prior), _INITIAL_NU)


def tail_quantities(draws: Values) -> Values:
    """Give a summary the degrees of freedom, if there are any."""
    return {"nu": draws["nu"][:, None]} if "nu" in draws else {}
