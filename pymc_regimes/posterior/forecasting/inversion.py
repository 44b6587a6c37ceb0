"""Quantiles of many distribution functions at once, in few evaluations of them."""

from collections.abc import Callable

import numpy as np
import scipy

from pymc_regimes._typing import Floats

_TOLERANCE = 1e-10  # in normal scores
_ROUNDING = 1e-12  # a count's probabilities may add up to just short of a level they equal
_MOST_STEPS = 400


def invert(
    cdf: Callable[[Floats], Floats], levels: Floats, start: Floats, slope: Floats, is_discrete: bool
) -> tuple[Floats, Floats]:
    """Find the least points at which ``cdf`` reaches ``levels``: cell by level.

    Secant steps on the normal score, in which most laws are nearly straight, are kept within
    a bracket; that copes with jumps and gaps too. ``slope`` guesses the change in the point
    per unit of score, and its last estimate is returned as well. ``cdf`` is given NaN where
    the search is over.
    """
    target, unit = scipy.special.ndtri(levels), slope
    x = np.round(start) if is_discrete else start
    low, high, found = (np.full(x.shape, fill) for fill in (-np.inf, np.inf, np.nan))
    before, missed, reach = found.copy(), np.full(x.shape, np.inf), 4 * slope + is_discrete
    for step in range(_MOST_STEPS):
        probability = np.clip(cdf(x), 0, 1)
        with np.errstate(all="ignore"):
            is_above = probability >= levels * (1 - _ROUNDING * is_discrete)
            low, high = np.where(is_above, low, x), np.where(is_above, x, high)
            miss, width = scipy.special.ndtri(probability) - target, high - low
            secant = (x - before) / (miss - missed)
            is_usable = np.isfinite(secant) & (secant > 0)
            slope = np.where(is_usable & (abs(miss - missed) > 1e-7), secant, slope)
            guess = x - miss * np.where(is_usable, secant, slope)
            is_inside = (low < guess) & (guess < high)
            if is_discrete:
                is_done, answer = width <= 1, high
            else:
                # The error after a secant step is about the product of the last two.
                is_close = is_inside & (abs(miss) * np.maximum(abs(missed), 1e-3) < _TOLERANCE)
                is_met = abs(miss) < _TOLERANCE / 100
                is_jump = width <= np.maximum(1e-15 * abs(x), 1e-24 * unit)
                is_done = is_close | is_met | is_jump
                answer = np.select([is_close, is_met], [guess, x], _roundest(low, high))
            found = np.where(is_done & ~np.isnan(x), answer, found)
            is_slow = ~(abs(miss) < abs(missed) / 2) & (step > 0)
            is_open = np.isinf(width)
            outwards = x + np.where(is_above, -reach, reach)
            is_trusted = is_inside & ~is_slow & (~is_open | (abs(guess - x) < reach))
            guess = np.select([is_trusted, is_open], [guess, outwards], (low + high) / 2)
            if is_discrete:
                guess = np.clip(np.round(guess), low + 1, high - 1)
            reach = np.where(is_trusted, reach, 4 * reach)
        before, missed, x = x, miss, np.where(is_done | np.isnan(probability + x), np.nan, guess)
        if np.isnan(x).all():
            break
    return found + 0.0, slope  # no negative zeros


def _roundest(low: Floats, high: Floats) -> Floats:
    """Place a jump that lies between two close points, on zero or a short decimal if possible."""
    rounded = np.round(high, 10) + 0.0
    return np.where((low < rounded) & (rounded <= high), rounded, high)
