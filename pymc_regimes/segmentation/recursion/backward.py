"""The backward pass, which turns one model's forward sums into its posterior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.segmentation.recursion.forward import ForwardSums, Step
from pymc_regimes.segmentation.recursion.layers import Layers
from pymc_regimes.segmentation.segments.protocol import Segments

_NO_MASS = 1e-18  # a count less probable than this is no longer followed
_MASS, _BEST, _END = range(3)  # what `compiled.retreat` holds for each start


@dataclass(frozen=True)
class Smoothed:
    """One model's part in the posterior: each array is multiplied by the model's probability.

    Attributes
    ----------
    log_peak : the log weight of ``positions``, the breaks of its most probable segmentation
    blurred : by row, the probability of a merged start there, times its rough relative error
    """

    probability: Floats
    count: Floats
    fitted: Floats
    positions: Ints
    log_peak: float
    blurred: Floats


def _shared_out(later: Floats, step: Step, shares: Floats | float) -> Floats:
    """Hand what the next block holds for its older starts back to this block's starts."""
    values = np.zeros((len(later), len(step.front.starts)))
    values[:, step.kept] = later[:, : len(step.kept)]
    if step.merges is not None:
        values[:, step.merges.absorbed] = values[:, step.merges.survivors] * shares
        values[:, step.merges.survivors] -= values[:, step.merges.absorbed]
    return values


def _shares(step: Step, layer: int) -> Floats | float:
    return 0.0 if step.merges is None else step.merges.shares[layer]


def _onward(later: Floats, step: Step, layer: int) -> Floats:
    """Do as `_shared_out` for a start's probability; an absorbed one goes its survivor's way."""
    onward = _shared_out(later, step, _shares(step, layer))
    onward[_BEST] = -np.inf
    onward[_BEST:, step.kept] = later[_BEST:, : len(step.kept)]
    if (merges := step.merges) is not None:
        onward[_BEST:, merges.absorbed] = onward[_BEST:, merges.survivors]
        onward[_BEST, merges.absorbed] += merges.lead
    return onward


class _Tally:
    """For each of a block's starts, the probability of a start there with k more to come.

    Only a band of k has any mass, which keeps a long series' cost close to linear.
    """

    def __init__(self) -> None:
        self.table, self.fewest = np.ones((1, 1)), -1  # the end of the series is no break

    def extend(self, step: Step, layer: int, shares: Floats, min_length: int) -> None:
        """Go back a block, given the probability of each start for each end."""
        from pymc_regimes.segmentation.recursion import compiled

        width, n_rows = len(self.table), len(shares)
        table = np.zeros((width + n_rows // min_length + 2, shares.shape[1] + 1))
        table[:width, :-1] = _shared_out(self.table, step, _shares(step, layer))
        table[:width, -1] = self.table[:, len(step.kept)]
        own = table[:, -n_rows - 1 :].copy()
        compiled.tally(shares[:, -n_rows:].copy(), own)
        n_counts = np.flatnonzero(own @ np.ones(n_rows + 1) > _NO_MASS).max(initial=0) + 1
        older = slice(None, shares.shape[1] - n_rows)
        table[1 : n_counts + 1, older] += own[:n_counts, 1:] @ shares[:, older]
        table[:, older.stop :] = own
        held = np.flatnonzero(table[:, :-1] @ np.ones(shares.shape[1]) > _NO_MASS)
        self.table, self.fewest = table[held[0] : held[-1] + 1, :-1], self.fewest + held[0]


def backward(
    segments: Segments,
    layers: Layers,
    sums: ForwardSums,
    masses: Floats,
    log_priors: Floats,
    ticks: Iterator[int],
) -> Smoothed:
    """Smooth, given for each layer of the last segment its probability and its best log prior."""
    from pymc_regimes.segmentation.recursion import compiled

    n_steps, following = layers.n_steps, layers.following
    used = np.flatnonzero(masses).tolist()
    used = list(range(used[-1] + 1)) if layers.is_counting else used
    unreached = np.array([[0.0], [-np.inf], [0.0]])
    by_row = {layer: unreached.repeat(n_steps + 1, 1) for layer in {*used, *following[used]}}
    for layer in used:
        at_the_end = masses[layer], log_priors[layer] - layers.log_odds[layer]
        by_row[following[layer]][:_END, -1] = at_the_end
    onward = dict.fromkeys(used, unreached)
    tallies = {} if layers.is_counting else {layer: _Tally() for layer in used}
    # The expected coefficients rise by `owed` at each start, and fall again at its segments' ends.
    owed, changes = (np.zeros((segments.n_coefficients, n)) for n in (0, n_steps + 1))
    blurred = np.zeros(n_steps)
    for step in sums.steps_in_reverse(segments, layers):
        front = step.front
        part: Floats | float = 0.0
        onward = {layer: _onward(onward[layer], step, layer) for layer in used}
        if (merges := step.merges) is not None:
            mass = np.sum([x[_MASS] for x in onward.values()], axis=0)
            absorbed = mass[merges.absorbed]
            part = absorbed / np.maximum(absorbed + mass[merges.survivors], np.finfo(float).tiny)
            blurred[front.starts[merges.absorbed]] += absorbed * merges.errors
        owed = _shared_out(owed, step, part)

        first, stop = front.rows.start, front.rows.stop
        table, means = segments.tabulate(front.starts, front.state.copy(), front.rows, True)
        shares, weights = np.empty(table.shape), np.zeros(table.shape)
        for layer in used[::-1]:
            compiled.retreat(
                table,
                front.starts,
                first,
                layers.min_length,
                layers.log_odds[layer],
                front.weights[layer],
                onward[layer],
                by_row[layer],
                by_row[following[layer]],
                sums.reached[following[layer]],
                shares,
                weights,
            )
            if tallies:
                tallies[layer].extend(step, layer, shares, layers.min_length)
        means *= weights
        owed += np.ones(len(table)) @ means
        changes[:, first:stop] += owed[:, first - stop :]
        changes[:, first + 1 : stop + 1] -= means @ np.ones(len(front.starts))
        next(ticks, None)

    count = np.zeros(layers.most_breaks + 1)
    if layers.is_counting:
        count += masses
    for layer, tally in tallies.items():
        band = np.trim_zeros(tally.table[:, 0], "b")
        count[tally.fewest : tally.fewest + len(band)] += masses[layer] * band
    probability = np.sum([by_row[layer][_MASS, :-1] for layer in used], axis=0)
    probability[0] = 0.0
    fitted = masses.sum() * segments.curve(np.cumsum(changes[:, :-1], axis=1) / masses.sum())
    entry = max({*used} & {*layers.entries}, key=lambda layer: by_row[layer][_BEST, 0])
    positions = _follow(by_row, layers, entry)
    return Smoothed(probability, count, fitted, positions, by_row[entry][_BEST, 0], blurred)


def _follow(by_row: dict[int, Floats], layers: Layers, layer: int) -> Ints:
    """List the breaks on the best way from the first row to the end."""
    positions, row = [], int(by_row[layer][_END, 0])
    while row < layers.n_steps:
        positions.append(row)
        layer = layers.following[layer]
        row = int(by_row[layer][_END, row])
    return np.array(positions, np.int64)
