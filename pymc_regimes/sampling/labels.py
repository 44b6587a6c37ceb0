"""Numbering exchangeable regimes."""

from collections.abc import Sequence

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import require_choice

CLEARLY_APART = 5.0  # in posterior standard deviations of the gap between neighbours


def keys_of(names: Sequence[str], features: Floats) -> dict[str, Floats]:
    """Offer quantities to order by, the most natural first, from a likelihood's features."""
    level, log_sd, *slopes = np.moveaxis(features, -2, 0)[: len(names)]
    sd = np.exp(log_sd)
    # The last two separate regimes that differ now in one, now in the other.
    keys = {"mean": level, "sigma": sd, "mean + sigma": level + sd, "mean - sigma": level - sd}
    return keys | {f"slope on {name}": x for name, x in zip(names[2:], slopes, strict=True)}


def separation(draws: Floats) -> float:
    """Say how clearly a (draw, regime) quantity tells the two closest regimes apart."""
    gaps = np.diff(np.sort(draws, axis=1), axis=1)
    return float((gaps.mean(0) / np.maximum(gaps.std(0), 1e-300)).min(initial=np.inf))


def choose_key(keys: dict[str, Floats], order: str) -> str:
    """Take the first key that clearly separates the regimes, or else the one that does best."""
    require_choice("order", order, ["auto", *keys])
    if order != "auto":
        return order
    scores = [separation(draws) for draws in keys.values()]
    scores[0] *= 1.25  # leave the natural order only for a real gain
    return list(keys)[int(np.argmax(np.minimum(scores, CLEARLY_APART)))]
