"""The prior of `SwitchingFactor`, and the scales that it takes from the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import by_label, require_between, require_pair

_MAD_TO_SD, _FURTHEST = 1.4826, 4.0
_FEWEST_VALUES = 3


@dataclass(frozen=True)
class FactorPrior:
    """The prior of `SwitchingFactor`. The factor is measured in sds of its ordinary shock.

    Parameters
    ----------
    center, scale : number, or one for each column, optional
        A column's value when the factor is zero, and its typical spread. By default its mean and
        sd, with each value drawn in to four robust sds of the median.
    gap : (shape, rate)
        The Gamma prior of the step from one regime's ``mu`` to the next. By default that is one to
        three shocks: any less and the regimes blur, any more and one holds single crashes.
    outlier_shares : three numbers
        The Dirichlet prior of the shares of ordinary, wide and extreme rows.
    outlier_scales : two numbers
        The prior means of how many times as wide the last two kinds are.

    Examples
    --------
    >>> deep_recessions = pr.FactorPrior(gap=(24, 8))
    """

    center: Any = None
    scale: Any = None
    gap: tuple[float, float] = (25.0, 12.5)
    outlier_shares: tuple[float, float, float] = (94.0, 5.0, 1.0)
    outlier_scales: tuple[float, float] = (3.0, 20.0)

    def __post_init__(self) -> None:
        for name in ("gap", "outlier_scales"):
            object.__setattr__(self, name, require_pair(name, getattr(self, name)))
        require_between("outlier_scales", self.outlier_scales, 1)
        require_between("outlier_shares", self.outlier_shares)
        if np.shape(self.outlier_shares) != (3,):
            raise ValueError(f"outlier_shares must be three numbers, not {self.outlier_shares!r}.")


def _for_each(argument: str, given: Any, names: Sequence[Any], least: float) -> Floats:
    values = by_label(argument, given, names)
    require_between(argument, values, least)
    if np.shape(values) not in ((), (len(names),)):
        raise ValueError(f"{argument} must be one number, or one for each of {list(names)}.")
    return np.zeros(len(names)) + values


def _drawn_in(column: Floats, name: Any) -> Floats:
    seen = column[~np.isnan(column)]
    if len(seen) < _FEWEST_VALUES or np.ptp(seen) == 0:
        raise ValueError(
            f"Column {name!r} of observed is constant or all but empty, so it has no scale. Drop "
            "it, or give prior=FactorPrior(center=..., scale=...)."
        )
    median = np.median(seen)
    reach = _FURTHEST * (_MAD_TO_SD * np.median(abs(seen - median)) or seen.std())
    return seen.clip(median - reach, median + reach)


def centers_and_scales(
    prior: FactorPrior, rows: Floats, names: Sequence[Any]
) -> tuple[Floats, Floats]:
    """Fill in what the user left out."""
    if prior.center is None or prior.scale is None:
        columns = [_drawn_in(*x) for x in zip(rows.T, names, strict=True)]
    center = [x.mean() for x in columns] if prior.center is None else prior.center
    scale = [x.std() for x in columns] if prior.scale is None else prior.scale
    return _for_each("center", center, names, -np.inf), _for_each("scale", scale, names, 0)


def first_component(standard: Floats) -> Floats:
    """Give each column's loading on the first principal component, with the first's positive."""
    filled = np.nan_to_num(standard).clip(-_FURTHEST, _FURTHEST)
    direction = np.linalg.eigh(filled.T @ filled)[1][:, -1]
    return np.asarray(direction * np.copysign(1, direction[0]) / abs(direction).max())
