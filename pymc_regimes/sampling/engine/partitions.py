"""Redrawing all the breaks of a left-to-right chain at once, with the regimes integrated out.

A sweep moves a break only by a few steps. Here the present breaks and some times chosen at
random are the candidates, and the partition is drawn exactly among them. All partitions
with as many breaks would have offered those candidates alike, so this is a Gibbs step.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.compiler.record import Record, run
from pymc_regimes.kernels.passes.inference import pick

_N_CANDIDATES = 30
#: What a redraw costs, in cells of a table.
WORK = 8 * _N_CANDIDATES**2


def make_segments(n_regimes: int) -> Record:
    """Make room for the candidates, and for the evidence of the stretches between them."""
    room = n_regimes + 3 * _N_CANDIDATES
    return Record(cuts=np.zeros(room, np.int64), evidence=np.zeros((room, room)), n_pieces=0)


@kernel
def _choose_cuts(own: Fields) -> bool:
    """List the candidates, and tell whether there was room for them."""
    path, rng, cuts, last = own.trellis.paths[0], own.trellis.rng, own.segments.cuts, 0
    for t in range(1, path.size):
        if path[t] != path[t - 1] or rng.random() * path.size < _N_CANDIDATES:
            if last + 2 == cuts.size:
                return False
            last += 1
            cuts[last] = t
    cuts[last + 1], own.segments.n_pieces = path.size, last + 1
    return True


@kernel
def _weigh_counts(own: Fields) -> Floats:
    """Give each count's log weight but for the partition, and leave the chain at the largest."""
    trellis = own.trellis
    log_weights = np.full(max(own.most, trellis.count), -np.inf)
    log_weights[-1], chance = 0.0, min(_N_CANDIDATES / trellis.paths.shape[1], 1.0)
    for k in range(own.most):  # each break is a candidate without having been drawn as one
        trellis.count = k + 1
        log_weights[k] = -run(own.log_ending) - k * np.log(chance)
    run(own.dynamics)
    return log_weights


@kernel
def _normalise(masses: Floats) -> float:
    """Turn log masses into masses whose largest is one, and give the log of their total."""
    largest, total = -np.inf, 0.0
    for x in masses:
        largest = max(largest, x)
    for i in range(masses.size):
        masses[i] = np.exp(masses[i] - largest) if masses[i] > largest - 40.0 else 0.0
        total += masses[i]
    return largest + np.log(total)


@kernel
def redraw_partition(own: Fields) -> None:
    """Replace the path, and unless ``most`` is zero also the count.

    The likelihood's update must follow, and draw its regimes afresh.
    """
    if not _choose_cuts(own):
        return
    run(own.weigh)
    trellis, cuts, evidence = own.trellis, own.segments.cuts, own.segments.evidence
    path, edges, rng, last = trellis.paths[0], trellis.edges, trellis.rng, own.segments.n_pieces
    by_count, masses = _weigh_counts(own), np.empty(last)
    log_moves = np.zeros((2, by_count.size))  # of staying, and of leaving
    for edge in range(edges.shape[1]):
        source, target = trellis.regimes[edges[0, edge]], trellis.regimes[edges[1, edge]]
        if source < by_count.size:
            log_moves[target - source, source] = np.log(max(trellis.weights[0, 0, edge], 1e-300))
    # behind[k, i] is the log mass of the data before cut i, if regime k starts there.
    behind = np.full((by_count.size + 1, last + 1), -np.inf)
    behind[0, 0] = 0.0

    def weigh_starts(k: int, j: int) -> float:
        log_stay = log_moves[0, k] if j < last else 0.0
        for i in range(j):
            masses[i] = behind[k, i] + evidence[i, j] + (cuts[j] - cuts[i] - 1) * log_stay
        return _normalise(masses[:j])

    for k in range(by_count.size):
        by_count[k] += weigh_starts(k, last) if by_count[k] > -np.inf else 0.0
        for j in range(k + 1, last if k + 1 < by_count.size else 0):
            behind[k + 1, j] = weigh_starts(k, j) + log_moves[1, k]
    _normalise(by_count)
    trellis.count, stop = 1 + pick(by_count, by_count.size, rng.random()), last
    for k in range(trellis.count - 1, -1, -1):
        weigh_starts(k, stop)
        start = pick(masses, stop, rng.random())
        own.n_leaps += path[(cuts[start] + cuts[stop]) // 2] != k
        path[cuts[start] : cuts[stop]] = k
        stop = start
