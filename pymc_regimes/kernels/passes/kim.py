"""Kim's (1994) filter, which gives a trellis its table, and the derivatives of that table.

Each regime has equally many *components*: versions of the system, such as one with wider shocks.
The filter keeps one normal state for each regime. A step takes it through each component, in a
*lane* of its own, and merges the results by regime. The states of the trellis know the previous
regime, so `history` has two columns unless there is one regime.

A ``system`` holds A, c, Q, C, the observations less d, and the diagonal of R, each as (time,
component, row, column). Any axis of series, time or components may have length one.
"""

from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined
from pymc_regimes.kernels.numerics.densities import HALF_LOG_TWO_PI
from pymc_regimes.kernels.passes.kalman_lanes import (
    Lanes,
    make_lanes,
    observe,
    predict,
    pull_back_observation,
    pull_back_prediction,
)

_NO_MASS = 1e-250  # with no more than this, a regime takes all its pasts alike
_HUGE = 1e100


class Series(NamedTuple):
    """One series' inputs, or the derivatives for them.

    Attributes
    ----------
    init, weights : those of the trellis
    means, covs : by regime, the state at the first row
    log_shares : by component, within its regime
    """

    init: Floats
    weights: Floats
    system: tuple[Floats, Floats, Floats, Floats, Floats, Floats]
    means: Floats
    covs: Floats
    log_shares: Floats


class Filtered(NamedTuple):
    """The results, by time.

    Attributes
    ----------
    chances : the filtered probabilities of the trellis' states
    means, covs : the filtered state, by regime
    densities, shares : by lane, the log density of the row, and the lane's part in its pair's
    ratios : by state, its filtered probability over its predicted one
    """

    table: Floats
    chances: Floats
    means: Floats
    covs: Floats
    densities: Floats
    shares: Floats
    ratios: Floats


class Places(NamedTuple):
    """What each lane is for, and each state's pair of previous and present regime."""

    before: Ints
    component: Ints
    pair: Ints
    regime: Ints
    pair_of_state: Ints


@exact_kernel
def _places(history: Ints, n_regimes: int, n_components: int, n_padded: int) -> Places:
    lanes = np.arange(n_padded) % (n_regimes * n_components)  # spare lanes repeat the first
    before, component = lanes // n_components, lanes % n_components
    regime = component // (n_components // n_regimes)
    pair_of_state = history[:, min(1, history.shape[1] - 1)] * n_regimes + history[:, 0]
    return Places(before, component, before * n_regimes + regime, regime, pair_of_state)


@inlined
def _spread(source: Floats, t: int, owners: Ints, lanes: Floats) -> None:
    t, last = min(t, len(source) - 1), source.shape[1] - 1
    for i in range(lanes.shape[0]):
        for j in range(lanes.shape[1]):
            for n in range(lanes.shape[2]):
                lanes[i, j, n] = source[t, min(owners[n], last), i, j]


@inlined
def _gather(lanes: Floats, t: int, owners: Ints, total: Floats) -> None:
    """Add up what `_spread` has shared out, and clear the lanes."""
    t, last = min(t, len(total) - 1), total.shape[1] - 1
    for i in range(lanes.shape[0]):
        for j in range(lanes.shape[1]):
            for n in range(lanes.shape[2]):
                total[t, min(owners[n], last), i, j] += lanes[i, j, n]
                lanes[i, j, n] = 0.0


@inlined
def _step(
    x: Lanes, own: Series, found: Filtered, at: Places, is_seen: Floats, t: int, is_new: bool
) -> None:
    """Take every lane through a row. If the lanes are new, they have no parameters yet."""
    parameters = x.A, x.c, x.Q, x.C, x.errors, x.R
    for i in range(len(parameters)):
        if is_new or len(own.system[i]) > 1:
            _spread(own.system[i], t, at.component, parameters[i])
    if t == 0:
        _spread(own.means, 0, at.regime, x.mean)
        _spread(own.covs, 0, at.regime, x.cov)
    else:
        _spread(found.means, t - 1, at.before, x.old_mean)
        _spread(found.covs, t - 1, at.before, x.old_cov)
        predict(x)
    for r in range(len(x.R)):
        if is_seen[t, r]:
            observe(x, r)


@inlined
def _log_density(x: Lanes, is_seen: Floats, t: int, n: int) -> float:
    total, determinant = 0.0, 1.0
    for r in range(len(x.R)):
        if is_seen[t, r]:
            variance = x.variances[r, 0, n] if x.variances[r, 0, n] > 0.0 else np.nan
            total -= HALF_LOG_TWO_PI + 0.5 * x.surprises[r, 0, n] ** 2 / variance
            determinant *= variance
            if not 1 / _HUGE < determinant < _HUGE:
                total, determinant = total - 0.5 * np.log(determinant), 1.0
    return total - 0.5 * np.log(determinant)


@inlined
def _weigh_lanes(own: Series, found: Filtered, t: int, by_pair: Floats) -> None:
    """Sum the components out of each pair's density."""
    size, n_components = found.shares.shape[1] // by_pair.size, own.log_shares.size
    for pair in range(by_pair.size):
        lanes, top, total = range(pair * size, (pair + 1) * size), -np.inf, 0.0
        for n in lanes:
            found.shares[t, n] = found.densities[t, n] + own.log_shares[n % n_components]
            top = max(top, found.shares[t, n])
        for n in lanes:
            found.shares[t, n] = (
                1.0 if found.shares[t, n] == top else np.exp(found.shares[t, n] - top)
            )
            total += found.shares[t, n]
        for n in lanes:
            found.shares[t, n] /= total
        by_pair[pair] = top + np.log(total) if size > 1 else found.densities[t, pair]


@inlined
def _filter_chain(own: Series, mask: Floats, edges: Ints, found: Filtered, t: int) -> None:
    chances, row, top, total = found.chances, min(t, len(mask) - 1), -np.inf, 0.0
    for s in range(own.init.size if t == 0 else 0):
        chances[0, s] = own.init[s]
    for e in range(edges.shape[1] if t else 0):
        weight = own.weights[min(t, len(own.weights) - 1), e]
        chances[t, edges[1, e]] += chances[t - 1, edges[0, e]] * weight
    for s in range(own.init.size):
        if chances[t, s] > 0.0:
            top = max(top, found.table[t, s] + mask[row, s])
    for s in range(own.init.size):
        if chances[t, s] > 0.0:
            found.ratios[t, s] = np.exp(found.table[t, s] + mask[row, s] - top)
            total += chances[t, s] * found.ratios[t, s]
    for s in range(own.init.size):
        found.ratios[t, s] /= total
        chances[t, s] *= found.ratios[t, s]


@inlined
def _weigh_pasts(found: Filtered, at: Places, t: int, pasts: Floats, masses: Floats) -> None:
    """Give by pair the previous regime's probability given the present, and that one's own."""
    pasts.fill(_NO_MASS)
    masses.fill(0.0)
    for s in range(at.pair_of_state.size):
        pasts[at.pair_of_state[s]] += found.chances[t, s]
    for n in range(0, found.shares.shape[1], found.shares.shape[1] // pasts.size):
        masses[at.regime[n]] += pasts[at.pair[n]]
    for n in range(0, found.shares.shape[1], found.shares.shape[1] // pasts.size):
        pasts[at.pair[n]] /= masses[at.regime[n]]


@inlined
def _merge(x: Lanes, found: Filtered, at: Places, t: int, pasts: Floats) -> None:
    """Give each regime the normal that has the moments of its lanes' mixture."""
    means, covs = found.means, found.covs
    for n in range(found.shares.shape[1]):
        weight = pasts[at.pair[n]] * found.shares[t, n]
        for i in range(len(x.A)):
            means[t, at.regime[n], i, 0] += weight * x.mean[i, 0, n]
    for n in range(found.shares.shape[1]):
        k, weight = at.regime[n], pasts[at.pair[n]] * found.shares[t, n]
        for i in range(len(x.A)):
            shift = x.mean[i, 0, n] - means[t, k, i, 0]
            for j in range(i + 1):
                spread = x.cov[i, j, n] + shift * (x.mean[j, 0, n] - means[t, k, j, 0])
                covs[t, k, j, i] = covs[t, k, i, j] = covs[t, k, i, j] + weight * spread


@exact_kernel
def _run(
    own: Series, found: Filtered, mask: Floats, is_seen: Floats, edges: Ints, history: Ints
) -> None:
    """Filter one series into zeros. ``mask`` is added to its table, to rule states out."""
    (n_steps, d), (_, n_regimes, m, _), n_states = is_seen.shape, own.covs.shape, own.init.size
    for array in own.system:
        if len(array) not in (1, n_steps) or len(own.weights) not in (1, n_steps):
            raise ValueError("A parameter that varies over time needs one value for each row.")
    n_lanes = n_regimes * own.log_shares.size
    x = make_lanes(m, d, n_lanes)
    at = _places(history, n_regimes, own.log_shares.size, x.A.shape[2])
    by_pair, masses = np.empty(n_regimes**2), np.empty(n_regimes)
    for t in range(n_steps):
        _step(x, own, found, at, is_seen, t, t == 0)
        for n in range(n_lanes):
            found.densities[t, n] = _log_density(x, is_seen, t, n)
        _weigh_lanes(own, found, t, by_pair)
        for s in range(n_states):
            found.table[t, s] = by_pair[at.pair_of_state[s]]
        _filter_chain(own, mask, edges, found, t)
        _weigh_pasts(found, at, t, by_pair, masses)
        _merge(x, found, at, t, by_pair)


@inlined
def _pull_back_merge(
    x: Lanes, slopes: Lanes, found: Filtered, d_found: Filtered, at: Places, t: int, pasts: Floats
) -> None:
    """Give the derivatives for each lane's state, and in ``d_found.shares`` for its weight."""
    slopes.mean.fill(0.0)
    slopes.cov.fill(0.0)
    for n in range(found.shares.shape[1]):
        k, weight, d_weight = at.regime[n], pasts[at.pair[n]] * found.shares[t, n], 0.0
        for i in range(len(x.A)):
            through_cov = 0.0
            for j in range(len(x.A)):
                d_cov = d_found.covs[0, k, i, j]
                through_cov += d_cov * (x.mean[j, 0, n] - found.means[t, k, j, 0])
                d_weight += d_cov * x.cov[i, j, n]
                slopes.cov[i, j, n] = weight * d_cov
            d_mean = d_found.means[0, k, i, 0]
            slopes.mean[i, 0, n] = weight * (d_mean + 2.0 * through_cov)
            d_weight += (d_mean + through_cov) * (x.mean[i, 0, n] - found.means[t, k, i, 0])
        d_found.shares[0, n] = d_weight


@inlined
def _pull_back_chain(
    own: Series, d_own: Series, found: Filtered, d_found: Filtered, edges: Ints, t: int
) -> None:
    """Take ``d_found.chances`` a row back, and add its part to ``d_found.table``."""
    d_chances, d_predicted, usual = d_found.chances, d_found.ratios, 0.0
    for s in range(own.init.size):
        usual += found.chances[t, s] * d_chances[0, s]
    for s in range(own.init.size):
        d_found.table[t, s] += (d_chances[0, s] - usual) * found.chances[t, s]
        d_predicted[0, s], d_chances[0, s] = (d_chances[0, s] - usual) * found.ratios[t, s], 0.0
    for s in range(own.init.size if t == 0 else 0):
        d_own.init[s] += d_predicted[0, s]
    row = min(t, len(own.weights) - 1)
    for e in range(edges.shape[1] if t else 0):
        d_chances[0, edges[0, e]] += d_predicted[0, edges[1, e]] * own.weights[row, e]
        d_own.weights[row, e] += d_predicted[0, edges[1, e]] * found.chances[t - 1, edges[0, e]]


@exact_kernel
def _pull_back(
    own: Series, d_own: Series, found: Filtered, d_table: Floats,
    is_seen: Floats, edges: Ints, history: Ints,
) -> None:  # fmt: skip
    """Add to ``d_own`` the derivatives that follow from those for the table."""
    (n_steps, d), (_, n_regimes, m, _) = is_seen.shape, own.covs.shape
    n_lanes, n_states = found.shares.shape[1], own.init.size
    x, slopes = make_lanes(m, d, n_lanes), make_lanes(m, d, n_lanes)
    at = _places(history, n_regimes, own.log_shares.size, x.A.shape[2])
    d_found = Filtered(
        d_table.copy(), np.zeros((1, n_states)), np.zeros_like(own.means), np.zeros_like(own.covs),
        np.zeros((1, n_lanes)), np.zeros((1, n_lanes)), np.zeros((1, n_states)),
    )  # fmt: skip
    pasts, d_pasts, d_pairs = np.empty((3, n_regimes**2))
    (masses, usual), d_densities = np.empty((2, n_regimes)), np.zeros((1, 1, x.A.shape[2]))
    d_parameters = slopes.A, slopes.c, slopes.Q, slopes.C, slopes.errors, slopes.R
    for t in range(n_steps - 1, -1, -1):
        _step(x, own, found, at, is_seen, t, t == n_steps - 1)
        _weigh_pasts(found, at, t, pasts, masses)
        _pull_back_merge(x, slopes, found, d_found, at, t, pasts)
        # A lane's weight is its pair's share of the regime, times its own share of the pair.
        d_pasts.fill(0.0)
        usual.fill(0.0)
        for n in range(n_lanes):
            d_pasts[at.pair[n]] += d_found.shares[0, n] * found.shares[t, n]
            usual[at.regime[n]] += d_found.shares[0, n] * found.shares[t, n] * pasts[at.pair[n]]
        for s in range(n_states):
            k = history[s, 0]
            d_found.chances[0, s] += (d_pasts[at.pair_of_state[s]] - usual[k]) / masses[k]
        _pull_back_chain(own, d_own, found, d_found, edges, t)
        d_pairs.fill(0.0)
        for s in range(n_states):
            d_pairs[at.pair_of_state[s]] += d_found.table[t, s]
        for n in range(n_lanes):
            pair = at.pair[n]
            d_share = pasts[pair] * (d_found.shares[0, n] - d_pasts[pair])
            d_densities[0, 0, n] = found.shares[t, n] * (d_pairs[pair] + d_share)
            d_own.log_shares[at.component[n]] += d_densities[0, 0, n]
        for r in range(d - 1, -1, -1):
            if is_seen[t, r]:
                pull_back_observation(x, slopes, d_densities, r)
        if t == 0:
            _gather(slopes.mean, 0, at.regime, d_own.means)
            _gather(slopes.cov, 0, at.regime, d_own.covs)
        else:
            pull_back_prediction(x, slopes)
            d_found.means.fill(0.0)
            d_found.covs.fill(0.0)
            _gather(slopes.old_mean, 0, at.before, d_found.means)
            _gather(slopes.old_cov, 0, at.before, d_found.covs)
        for i in range(len(d_parameters)):
            if t == 0 or len(own.system[i]) > 1:
                _gather(d_parameters[i], t, at.component, d_own.system[i])


@exact_kernel
def _series(
    n: int, chain: tuple[Floats, ...], system: tuple[Floats, ...], shares: Floats
) -> Series:
    """Pick one series' inputs; ``system`` ends with the first row's means and covariances."""
    A, c, Q, C, errors, R, means, covs = system
    own = A[n % len(A)], c[n % len(c)], Q[n % len(Q)], C[n % len(C)], errors[n], R[n % len(R)]
    init, weights = chain[0][n % len(chain[0])], chain[1][n % len(chain[1])]
    start = means[n % len(means)], covs[n % len(covs)]
    return Series(init, weights, own, start[0], start[1], shares[n % len(shares)])


@exact_kernel
def _results(n: int, results: tuple[Floats, ...]) -> Filtered:
    table, chances, means, covs, densities, shares, ratios = results
    by_lane = densities[n].reshape(table.shape[1], -1), shares[n].reshape(table.shape[1], -1)
    return Filtered(table[n], chances[n], means[n], covs[n], by_lane[0], by_lane[1], ratios[n])


@exact_kernel
def filters(
    init: Floats, weights: Floats, A: Floats, c: Floats, Q: Floats, C: Floats, errors: Floats,
    R: Floats, means: Floats, covs: Floats, log_shares: Floats, mask: Floats, is_seen: Floats,
    edges: Ints, history: Ints,
) -> tuple[Floats, ...]:  # fmt: skip
    """Give all of `Filtered` for each series; lanes are split by previous regime and component."""
    lead, (_, _, n_regimes, m, _) = is_seen.shape[:2], covs.shape
    by_state, by_lane = (*lead, init.shape[1]), (*lead, n_regimes, log_shares.shape[1])
    results = (
        np.zeros(by_state), np.zeros(by_state),
        np.zeros((*lead, n_regimes, m, 1)), np.zeros((*lead, n_regimes, m, m)),
        np.zeros(by_lane), np.zeros(by_lane), np.zeros(by_state),
    )  # fmt: skip
    for n in range(len(is_seen)):
        own = _series(n, (init, weights), (A, c, Q, C, errors, R, means, covs), log_shares)
        _run(own, _results(n, results), mask[n % len(mask)], is_seen[n], edges, history)
    return results


@exact_kernel
def gradients(
    init: Floats, weights: Floats, A: Floats, c: Floats, Q: Floats, C: Floats, errors: Floats,
    R: Floats, means: Floats, covs: Floats, log_shares: Floats, is_seen: Floats, d_table: Floats,
    chances: Floats, all_means: Floats, all_covs: Floats, shares: Floats, ratios: Floats,
    edges: Ints, history: Ints,
) -> tuple[Floats, ...]:  # fmt: skip
    """Turn derivatives for the tables into those for the inputs, given what `filters` found."""
    like, system = np.zeros_like, (A, c, Q, C, errors, R, means, covs)
    d_system = like(A), like(c), like(Q), like(C), like(errors), like(R), like(means), like(covs)
    d_chain, d_shares = (like(init), like(weights)), like(log_shares)
    for n in range(len(is_seen)):
        own, d_own = (
            _series(n, (init, weights), system, log_shares),
            _series(n, d_chain, d_system, d_shares),
        )
        found = _results(n, (d_table, chances, all_means, all_covs, shares, shares, ratios))
        _pull_back(own, d_own, found, d_table[n], is_seen[n], edges, history)
    return (*d_chain, *d_system, d_shares)
