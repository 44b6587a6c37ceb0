"""The normal law of a group's coefficients: exact, or matched to two derivatives at one line.

`expand` keeps it in the block's record: the ``centres`` about which it was expanded, the prior's
``means`` and ``sds``, and ``roots``, the Cholesky factor of the posterior precision with the
whitened mean below it. Factors are for departures from the centre, in prior sds. No cross product
is ever formed, so nearly collinear columns and distant levels cost few digits.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.blocks.glm.lines import n_columns, n_groups
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.linear import solve_upper, triangularise
from pymc_regimes.kernels.numerics.priors import VON_MISES, arguments_of
from pymc_regimes.kernels.numerics.random import accepts, normal_draw
from pymc_regimes.kernels.numerics.selection import flip, is_in, proposed_flips

_UNIFORM_PRECISION = 3 / np.pi**2  # of an angle


@inlined
def is_angle(block: Fields, entry: int) -> bool:
    return block.priors.kinds[entry] == VON_MISES


@inlined
def _normal_prior(block: Fields, entry: int, centre: float) -> tuple[float, float]:
    """Give a coefficient's prior mean and sd; if it is not normal, those that suit the centre."""
    first, second = arguments_of(block.priors, entry)
    if is_angle(block, entry):
        precision = second + _UNIFORM_PRECISION
        return centre + second * np.sin(first - centre) / precision, precision**-0.5
    if not block.is_logged:
        return first, second
    curvature = second * np.exp(centre)
    return centre + first / curvature - 1.0, curvature**-0.5


@kernel
def expand(
    block: Fields, g: int, line: Floats, matrix: Floats, weights: Floats, scores: Floats
) -> None:
    """Keep a group's normal law, from each observation's precision and score at a line."""
    size, n_points = line.size, weights.size
    rows = np.zeros((size + 1, n_points + size))  # the prior adds a point for each column
    last = rows[size]
    for t in range(n_points):
        last[t] = np.sqrt(weights[t])
    for j in range(size):
        mean, sd = _normal_prior(block, block.members[g, j], line[j])
        block.centres[g, j], block.means[g, j], block.sds[g, j] = line[j], mean, sd
        row, source = rows[j], matrix[j]
        for t in range(n_points):
            row[t] = sd * source[t] * last[t]
        row[n_points + j], last[n_points + j] = 1.0, (mean - line[j]) / sd
    for t in range(n_points):
        last[t] = scores[t] / last[t] if last[t] > 0.0 else 0.0
    root = triangularise(rows)
    for i in range(size + 1):
        for j in range(size):
            block.roots[g, i, j] = root[i, j]


@kernel
def columns_in(block: Fields) -> Ints:
    """List a group's columns, but for those that selection leaves out."""
    used, size = np.empty(n_columns(block), np.int64), 0
    for j in range(used.size):
        used[size] = j
        size += is_in(block, block.terms[j])
    return used[:size]


@kernel
def posterior(block: Fields, g: int, used: Ints) -> Floats:
    """Give the Cholesky factor of the posterior precision, with all but some columns at zero.

    Its last row holds the whitened mean, and then the length of the residuals.
    """
    root, centre, sds, size = block.roots[g], block.centres[g], block.sds[g], n_columns(block)
    rows, i = np.zeros((used.size + 1, size + 1)), 0
    for j in range(size):
        rows[-1, j] += root[size, j]
        is_used = i < used.size and used[i] == j
        for c in range(j + 1):
            rows[i if is_used else -1, c] += root[j, c] * (1.0 if is_used else centre[j] / sds[j])
        i += is_used
    return rows if used.size == size else triangularise(rows)


@kernel
def draw_line(block: Fields, g: int, used: Ints, factor: Floats, reach: float) -> Floats:
    """Draw from a `posterior` whose sds are multiplied by ``reach``; zero gives its mean."""
    line, departures = np.zeros(n_columns(block)), np.empty(used.size)
    for i in range(used.size):
        departures[i] = factor[-1, i] + (reach * normal_draw(block.rng) if reach else 0.0)
    solve_upper(factor, departures)
    for i, j in enumerate(used):
        line[j] = block.centres[g, j] + block.sds[g, j] * departures[i]
    return line


@inlined
def log_evidence(block: Fields, g: int, factor: Floats) -> float:
    """Integrate a `posterior`, up to a constant that no choice of columns changes."""
    total = -0.5 * factor[-1, -1] ** 2
    for j in range(n_columns(block)):  # the residuals hold the prior of those left out too
        if not is_in(block, block.terms[j]):
            total += 0.5 * (block.means[g, j] / block.sds[g, j]) ** 2
    for i in range(len(factor) - 1):
        total -= np.log(factor[i, i])
    return total


@kernel
def _total_evidence(block: Fields) -> float:
    used, total = columns_in(block), 0.0
    for g in range(n_groups(block)):
        total += log_evidence(block, g, posterior(block, g, used))
    return total


@kernel
def select_predictors(block: Fields) -> float:
    """Redraw the flags, with the groups' normal laws integrated out; return the share accepted."""
    if block.included.size == 0:
        return 1.0
    pairs, current, n_accepted = proposed_flips(block.rng, block), _total_evidence(block), 0
    for pair in pairs:
        log_prior_ratio = flip(block, pair)
        proposed = _total_evidence(block)
        if accepts(block.rng, log_prior_ratio + proposed - current):
            current, n_accepted = proposed, n_accepted + 1
        else:
            flip(block, pair)
    return n_accepted / max(len(pairs), 1)
