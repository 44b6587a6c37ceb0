"""Redrawing all the breaks of a left-to-right chain at once, with the regimes integrated out.

A sweep moves a break only by a few steps. Here the present breaks and some times chosen at
random are the candidates, and the partition is drawn exactly among them. Every partition
would have offered those candidates with the same probability, so this is a Gibbs step.
"""

import numpy as np

from pymc_regimes._typing import Fields
from pymc_regimes.kernels.inference import pick
from pymc_regimes.kernels.jit import kernel
from pymc_regimes.kernels.record import Record, run

_N_CANDIDATES = 30
#: What a redraw costs, in cells of a table.
WORK = 8 * _N_CANDIDATES**2


def make_segments(n_regimes: int) -> Record:
    """Make room for the candidates, and for the evidence of the stretches between them."""
    room = n_regimes + 3 * _N_CANDIDATES
    return Record(cuts=np.zeros(room, np.int64), evidence=np.zeros((room, room)), n_pieces=0)


@kernel
def redraw_partition(own: Fields) -> None:
    """Replace the path. The likelihood's update must follow, and draw its regimes afresh."""
    path, edges, rng = own.trellis.paths[0], own.trellis.edges, own.trellis.rng
    cuts, evidence, last = own.segments.cuts, own.segments.evidence, 0
    for t in range(1, path.size):
        if path[t] != path[t - 1] or rng.random() * path.size < _N_CANDIDATES:
            if last + 2 == cuts.size:
                return
            last += 1
            cuts[last] = t
    last += 1
    cuts[last], own.segments.n_pieces = path.size, last
    run(own.weigh)

    size = path[-1] + 1
    log_stay, masses = np.zeros(size), np.empty(last)
    for edge in range(edges.shape[1]):
        if edges[0, edge] == edges[1, edge]:
            log_stay[edges[0, edge]] = np.log(max(own.trellis.weights[0, 0, edge], 1e-300))
    # ahead[k, i] is the log mass of the data from cut i on, if regime k starts there.
    ahead = np.full((size + 1, last + 1), -np.inf)
    ahead[size, last] = 0.0

    def weigh_ends(k: int, i: int) -> float:
        largest, total = -np.inf, 0.0
        for j in range(i + 1, last + 1):
            stays = (cuts[j] - cuts[i] - 1) * log_stay[k]
            masses[j - i - 1] = evidence[i, j] + stays + ahead[k + 1, j]
            largest = max(largest, masses[j - i - 1])
        for j in range(last - i if largest > -np.inf else 0):
            masses[j] = np.exp(masses[j] - largest) if masses[j] > largest - 40.0 else 0.0
            total += masses[j]
        return largest + np.log(total)

    for k in range(size - 1, 0, -1):
        for i in range(k, last):
            ahead[k, i] = weigh_ends(k, i)
    start = 0
    for k in range(size):
        weigh_ends(k, start)
        stop = start + 1 + pick(masses, last - start, rng.random())
        own.n_leaps += path[(cuts[start] + cuts[stop]) // 2] != k
        path[cuts[start] : cuts[stop]] = k
        start = stop
