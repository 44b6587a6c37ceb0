"""The rule that numbers exchangeable regimes, for the sampler and for results alike.

Draws are first *aligned*, so that regime 0 is the same regime in all of them. The aligned regimes
are then numbered once, by the posterior mean of a *key*. Sorting every draw by the key instead
would blend regimes that overlap in it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from pymc_regimes._angles import unwrapped
from pymc_regimes._typing import Floats, Ints

if TYPE_CHECKING:
    from pymc_regimes.blocks.contract import Block

_CLEARLY_APART = 5.0  # in posterior standard deviations of the gap between neighbours
_PREFERENCE_FOR_FIRST = 1.25  # leave the most natural key only for a real gain


@dataclass(frozen=True)
class Key:
    """Something that can rise with the regime's number.

    Attributes
    ----------
    name : as the chain's ``order`` gives it
    kind : a function of the mean and sigma, the slope on the predictor of that name, or any
        other quantity, such as "p[dry]". It keeps a predictor named "mean" apart from the mean
    """

    name: str
    kind: Literal["moment", "slope", "quantity"] = "moment"

    def __str__(self) -> str:
        return f"slope on {self.name}" if self.kind == "slope" else self.name


MEAN, SIGMA = Key("mean"), Key("sigma")
# These two separate regimes that differ now in their means, now in their sigmas.
UPPER, LOWER = Key("mean + sigma"), Key("mean - sigma")


def moment_values(mean: Floats, sigma: Floats) -> dict[Key, Floats]:
    """Give the value of each key that is a function of the mean and sigma."""
    return {MEAN: mean, SIGMA: sigma, UPPER: mean + sigma, LOWER: mean - sigma}


def on_a_line(block: "Block | None", draws: Mapping[Key, Floats]) -> dict[Key, Floats]:
    """Unwrap the keys that are angles, so that they rise as their mean directions do from -pi."""
    angles = block.angle_keys if block else ()
    return {key: unwrapped(x) if key in angles else x for key, x in draws.items()}


def choose_key(block: "Block | None", order: str | None, draws: Mapping[Key, Floats]) -> Key:
    """Take the key that the user's ``order`` names, or else one of the likelihood's own.

    That is the first which clearly separates the regimes, or else the one that does best.
    ``draws`` holds the values of the keys at hand, by aligned draw and regime.
    """
    if order or block is None:
        return _find_key(order, draws)
    if len(block.orders) == 1:  # nothing else differs between the regimes
        return _find_key(block.orders[0], draws)
    candidates = [key for key in block.keys if key in draws]
    scores = [_separation(draws[key]) for key in candidates]
    scores[0] *= _PREFERENCE_FOR_FIRST
    return candidates[int(np.argmax(np.minimum(scores, _CLEARLY_APART)))]


def _find_key(name: str | None, keys: Iterable[Key]) -> Key:
    """Look a key up. A predictor goes before anything else of the same name."""
    named = {key.name: key for key in sorted(keys, key=lambda key: key.kind == "slope")}
    spelt_out = {f"slope on {key.name}": key for key in named.values() if key.kind != "moment"}
    if not isinstance(name, str) or name not in named | spelt_out:
        raise ValueError(f"order must be one of {list(named)}, not {name!r}.")
    return (spelt_out | named)[name]


def rising_order(draws: Floats) -> Ints:
    """List the aligned regimes by a key's posterior mean, from its values by draw and regime."""
    return draws.mean(0).argsort(kind="stable")


def _separation(draws: Floats) -> float:
    """Say how many standard deviations lie between the two closest regimes."""
    gaps = np.diff(draws[:, rising_order(draws)])
    return float(np.nan_to_num(gaps.mean(0) / np.maximum(gaps.std(0), 1e-150)).min(initial=np.inf))
