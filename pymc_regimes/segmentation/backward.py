"""The backward pass, which turns one model's forward sums into its posterior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.forward import Forward, Segments, blocks
from pymc_regimes.segmentation.layers import Layers

_NO_MASS = 1e-18  # a count less probable than this is no longer followed


@dataclass(frozen=True)
class Smoothed:
    """One model's part in the posterior: each array is multiplied by the model's probability.

    Attributes
    ----------
    log_peak : the log weight of ``positions``, the breaks of its most probable segmentation
    """

    probability: Floats
    count: Floats
    fitted: Floats
    positions: Ints
    log_peak: float


class _Tally:
    """For the rows that segments can still reach, the probability of a start with k more to come.

    Only a band of k has any mass, which keeps a long series' cost close to linear.
    """

    def __init__(self, mass: float) -> None:
        self.table, self.fewest = np.array([[mass]]), -1  # the end of the series is no break

    def extend(self, shares: Floats, min_length: int, n_kept: int) -> None:
        """Add a block of earlier rows, given the probability of each as the start for each end."""
        from pymc_regimes.segmentation import compiled

        width, n_new = len(self.table), shares.shape[1]
        new = np.zeros((width + n_new // min_length + 1, n_new))
        new[1 : width + 1] = self.table[:, : len(shares) - n_new + 1] @ shares[n_new - 1 :]
        compiled.tally(shares, new)
        table = np.zeros((len(new), n_kept))
        table[:, :n_new] = new[:, :n_kept]
        table[:width, n_new:] = self.table[:, : max(n_kept - n_new, 0)]
        held = np.flatnonzero(table @ np.ones(n_kept) > _NO_MASS)
        self.table, self.fewest = table[held[0] : held[-1] + 1], self.fewest + held[0]


def backward(
    segments: Segments,
    layers: Layers,
    forward: Forward,
    masses: Floats,
    log_priors: Floats,
    ticks: Iterator[int],
) -> Smoothed:
    """Smooth, given for each layer of the last segment its probability and its best log prior."""
    from pymc_regimes.segmentation import compiled

    n_steps, following = layers.n_steps, layers.following
    used = np.flatnonzero(masses).tolist()
    used = list(range(used[-1] + 1)) if layers.is_counting else used
    nodes = {}  # for each layer, as `compiled.retreat` takes them
    for layer in {*used, *following[used]}:
        nodes[layer] = np.stack(np.broadcast_arrays(forward.reached[layer], 0.0, -np.inf))
    for layer in used:
        nodes[following[layer]][1:, -1] = masses[layer], log_priors[layer] - layers.log_odds[layer]
    choices: dict[int, Ints] = {layer: np.zeros(n_steps, np.int64) for layer in used}
    tallies = {} if layers.is_counting else {layer: _Tally(1.0) for layer in used}
    steps = np.zeros((segments.n_coefficients, n_steps + 1))  # in the expected coefficients
    reaches = np.r_[0, np.maximum.accumulate(forward.horizons)]
    for number, block in reversed(list(enumerate(blocks(n_steps)))):
        first, horizon = block.start, forward.horizons[number]
        starts, state = np.arange(first, block.stop), segments.begin(len(block))
        table, means = segments.tabulate(starts, state, range(first, horizon), True)
        shares, weights = np.empty(table.shape), np.zeros(table.shape)
        for layer in used[::-1]:
            odds, own, then = layers.log_odds[layer], nodes[layer], nodes[following[layer]]
            compiled.retreat(
                table, first, layers.min_length, odds, own, then, choices[layer], shares, weights
            )
            if tallies:
                tallies[layer].extend(shares, layers.min_length, reaches[number] - first + 1)
        means *= weights
        steps[:, first : block.stop] += np.ones(len(table)) @ means
        steps[:, first + 1 : horizon + 1] -= means @ np.ones(len(block))
        next(ticks, None)

    count = np.zeros(layers.most_breaks + 1)
    if layers.is_counting:
        count += masses
    for layer, tally in tallies.items():
        band = tally.table[:, 0]
        count[tally.fewest : tally.fewest + len(band)] += masses[layer] * band
    probability = np.sum([nodes[layer][1, :-1] for layer in used], axis=0)
    probability[0] = 0.0
    fitted = masses.sum() * segments.curve(np.cumsum(steps[:, :-1], axis=1) / masses.sum())
    entry = max({*used} & {*layers.entries}, key=lambda layer: nodes[layer][2, 0])
    positions = _follow(choices, following, entry)
    return Smoothed(probability, count, fitted, positions, nodes[entry][2, 0])


def _follow(choices: dict[int, Ints], following: Ints, layer: int) -> Ints:
    """List the breaks on the best way from the first row to the end."""
    positions, row = [], choices[layer][0]
    while row < len(choices[layer]):
        positions.append(row)
        layer = following[layer]
        row = choices[layer][row]
    return np.array(positions, np.int64)
