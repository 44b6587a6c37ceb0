"""The prior of `SwitchingGARCH`, and the unbounded coordinates in which it is normal."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.scales import scales_of
from pymc_regimes.blocks.sharing import DEFAULT_NU
from pymc_regimes.inputs import Data, require_between, require_pair

#: What a regime's coordinates can be: the first is a logarithm, and the others are log odds.
PARTS = ("baseline", "beta", "feedback", "leverage")
_MAD_OF_A_NORMAL = 0.6745
# A regime gains nothing from ties if its sd, in scales, exceeds their share; they also cluster.
_FLOOR_PER_TIED_SHARE, _LOWEST_FLOOR, _HIGHEST_FLOOR = 3.0, 0.02, 0.5


@dataclass(frozen=True)
class GARCHPrior:
    """The prior of `SwitchingGARCH`. Fields left as None follow the data.

    It keeps every regime stationary. With some of alpha, gamma and beta given, the others
    share in the same way the room that those leave below one.

    Parameters
    ----------
    center, scale : float, optional
        ``mu ~ Normal(center, scale)``. By default the returns' median, and their sd as the
        median absolute deviation estimates it, so that a crash moves neither.
    floor : float, optional
        No regime's variance falls below it, which keeps one from collapsing onto exact zeros.
        By default its root is ``scale`` times three times the share of the commonest value,
        but from 0.02 to 0.5 times ``scale``.
    baseline : (median, sd of the logarithm)
        Of ``(omega / (1 - beta) - floor) / scale**2``: where quiet days take the variance.
    beta : (median, sd of the log odds)
    feedback : (median, sd of the log odds)
        Of ``(alpha + gamma / 2) / (1 - beta)``: the share of the long-run variance that is due
        to past returns.
    leverage : (median, sd of the log odds)
        Of ``gamma / (2 * alpha + gamma)``: the share of that which only falls bring.
    nu : (shape, rate)
        The Gamma prior on ``nu - 2``.

    Examples
    --------
    >>> pr.GARCHPrior(beta=(0.9, 0.5)).feedback
    (0.7, 1.5)
    """

    center: float | None = None
    scale: float | None = None
    floor: float | None = None
    baseline: tuple[float, float] = (0.3, 1.5)
    beta: tuple[float, float] = (0.8, 1.5)
    feedback: tuple[float, float] = (0.7, 1.5)
    leverage: tuple[float, float] = (0.5, 2.0)
    nu: tuple[float, float] = DEFAULT_NU

    def __post_init__(self) -> None:
        for name in (*PARTS, "nu"):
            object.__setattr__(self, name, require_pair(name, getattr(self, name)))
        for name in PARTS[1:]:
            require_between(f"The median of {name}", getattr(self, name)[0], 0, 1)
        if self.center is not None:
            require_between("center", self.center, -np.inf)
        if self.scale is not None:
            require_between("scale", self.scale)
        if self.floor:
            require_between("floor", self.floor)


def complete(prior: GARCHPrior, data: Data) -> GARCHPrior:
    """Fill in the center, the scale and the floor."""
    values = data.values[~np.isnan(data.values)]
    levels, which, repeats = np.unique(values, return_inverse=True, return_counts=True)
    if prior.center is None or prior.scale is None:
        scales_of(data, "prior=GARCHPrior(center=..., scale=...)")  # refuses data without a scale
        center = float(np.median(values))
        is_tied = (which == repeats.argmax()) & (repeats.max() > max(2, values.size / 100))
        distances = abs(values - center)[~is_tied & (values != center)]
        scale = np.median(distances) / _MAD_OF_A_NORMAL if distances.size else np.ptp(levels)
        center = center if prior.center is None else prior.center
        prior = replace(prior, center=center, scale=prior.scale or float(scale))
    if prior.floor is not None:
        return prior
    share = (repeats.max(initial=1) - 1) / max(values.size, 1)
    least = np.clip(_FLOOR_PER_TIED_SHARE * share, _LOWEST_FLOOR, _HIGHEST_FLOOR)
    return replace(prior, floor=float((least * np.float64(prior.scale)) ** 2))


def free_parts(given: Collection[str]) -> list[str]:
    """List the coordinates that are needed for the parameters which are not given."""
    n_reactions = ("alpha" not in given) + ("gamma" not in given)
    needs = "omega" not in given, "beta" not in given, n_reactions > 0, n_reactions > 1
    return [part for part, is_needed in zip(PARTS, needs, strict=True) if is_needed]


def normal_laws(prior: GARCHPrior, parts: list[str]) -> tuple[Floats, Floats]:
    """Give the means and the sds of some coordinates."""
    medians, sds = np.array([getattr(prior, part) for part in parts]).reshape(-1, 2).T
    odds = medians / np.where([part == "baseline" for part in parts], 1.0, 1 - medians)
    return np.log(odds), sds.copy()


def recursion_of(
    unbounded: Any, given: Mapping[str, Any], prior: Any, exp: Callable[[Any], Any]
) -> dict[str, Any]:
    """Give omega, alpha, gamma and beta, as arrays or tensors; the parts are the last axis."""
    parts = {part: unbounded[..., i] for i, part in enumerate(free_parts(given))}
    shares = {part: 1 / (1 + exp(-x)) for part, x in parts.items()}
    found = dict(given)
    room = 1 - given.get("alpha", 0.0) - given.get("gamma", 0.0) / 2
    if "beta" in parts:
        found["beta"] = room * shares["beta"]
    if "feedback" in parts:
        reaction = (room - found["beta"]) * shares["feedback"]
        leverage = shares.get("leverage", float("alpha" in given))
        found = {"alpha": reaction * (1 - leverage), "gamma": 2 * reaction * leverage} | found
    if "baseline" in parts:
        baseline = np.float64(prior.floor) + np.float64(prior.scale**2) * exp(parts["baseline"])
        found["omega"] = baseline * (1 - found["beta"])
    return found
