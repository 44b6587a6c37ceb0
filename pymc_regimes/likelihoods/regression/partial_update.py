"""The kernels of a regression with shared coefficients, Student tails or Hamilton's form.

Coefficient ``a`` is in column ``places[a]`` of ``own`` if it ``switches``, and otherwise of
``shared``. ``rows`` holds the regressors by time, less the origin of the intercept's prior. Those
from ``n_static`` on, if any, are lags that enter as deviations from their own regime's mean.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.densities import log_inverse_gamma, log_normal, log_sigmoid
from pymc_regimes.kernels.numerics.linear import is_in, solve_upper, triangularise
from pymc_regimes.kernels.numerics.random import accepts, gamma_draw
from pymc_regimes.kernels.numerics.tails import draw_weights, fill_column, log_tail_prior


@inlined
def _get(law: Fields, k: int, a: int) -> float:
    return law.own[k, law.places[a]] if law.switches[a] else law.shared[law.places[a]]


@inlined
def _set(law: Fields, k: int, a: int, value: float) -> None:
    if law.switches[a]:
        law.own[k, law.places[a]] = value
    else:
        law.shared[law.places[a]] = value


@inlined
def _follows_sigma(law: Fields, a: int) -> bool:
    """Tell whether a coefficient's prior sd is in sigmas, and not in the fixed ``unit``."""
    return law.switches[a] or not law.unit


@inlined
def _prior_sd(law: Fields, k: int, a: int) -> float:
    return law.scale[a] * (law.sigma[k % law.sigma.size] if _follows_sigma(law, a) else law.unit)


@inlined
def _n_values(law: Fields, a: int) -> int:
    return law.count if law.switches[a] else 1


@kernel
def _lines(law: Fields) -> Floats:
    """Give the coefficients by regime, with zeros for those left out."""
    lines = np.zeros((law.count, law.scale.size))
    for k, a in np.ndindex(lines.shape):
        lines[k, a] = _get(law, k, a) if is_in(law, a) else 0.0
    return lines


@kernel
def _means(law: Fields, lines: Floats) -> Floats:
    """Give what the static regressors predict, regime by time."""
    rows, means = law.rows, np.zeros((len(lines), law.y.size))
    for k, a in np.ndindex(len(lines), law.n_static):
        for t in range(rows.shape[1]):
            means[k, t] += lines[k, a] * rows[a, t]
    return means


@kernel
def tabulate(law: Fields) -> None:
    y, rows, lines, residuals = law.y, law.rows, _lines(law), np.empty(law.y.size)
    means = _means(law, lines)
    for column, history in enumerate(law.histories):
        k = history[0]
        if history.max() >= law.count:
            law.table[:, column] = -np.inf
            continue
        for t in range(y.size):
            residuals[t] = y[t] - means[k, t]
        for lag, a in enumerate(range(law.n_static, len(rows)), 1):
            then = means[history[lag % history.size]]
            for t in range(lag, y.size):
                residuals[t] -= lines[k, a] * (rows[a, t] - then[t - lag])
        fill_column(law.table, column, residuals, law.sigma[k % law.sigma.size], law.nu, law.power)


@kernel
def _along_the_path(law: Fields, lines: Floats) -> tuple[Floats, Floats]:
    """Give the residuals, and the regressors with any lags as deviations."""
    path, rows, means, residuals = law.path, law.rows.copy(), _means(law, lines), law.y.copy()
    for t in range(path.size):
        residuals[t] -= means[path[t], t]
    for lag, a in enumerate(range(law.n_static, len(rows)), 1):
        for t in range(lag, path.size):
            rows[a, t] -= means[path[t - lag], t - lag]
            residuals[t] -= lines[path[t], a] * rows[a, t]
    return residuals, rows


@kernel
def _posterior(root: Floats, centre: Floats, used: Ints) -> Floats:
    """Add the prior of the coefficients that are used to the data's factor.

    The result's last row holds their whitened mean, and then the length of the residuals.
    """
    size = len(root)
    rows = np.zeros((used.size + 1, size + used.size))
    for i in range(len(rows)):
        for j in range(size):
            rows[i, j] = root[used[i] if i < used.size else size - 1, j]
    for i, a in enumerate(used):
        rows[i, size + i], rows[-1, size + i] = 1.0, centre[a]
    return triangularise(rows)


@kernel
def _used(law: Fields, owners: Ints) -> Ints:
    return np.flatnonzero(np.array([is_in(law, a) for a in owners]))


@kernel
def _select(law: Fields, root: Floats, centre: Floats, owners: Ints) -> float:
    """Propose to flip each optional column, alone or with another, summing the lines out."""
    rng, flags, optional = law.rng, law.included, np.flatnonzero(np.isfinite(law.log_odds))

    def log_posterior() -> float:
        factor = _posterior(root, centre, _used(law, owners))
        total = -(factor[-1, -1] ** 2) / 2
        for i in range(len(factor) - 1):
            total -= np.log(factor[i, i])
        return total + (law.log_odds[optional] * flags[optional - 1]).sum()

    current, n_accepted = log_posterior(), 0
    for a in optional:
        saved, other = flags.copy(), optional[int(rng.random() * optional.size)]
        flags[a - 1] = 1.0 - flags[a - 1]
        if rng.random() < 0.3:
            flags[other - 1] = 1.0 - flags[other - 1]
        proposed = log_posterior()
        if accepts(rng, proposed - current):
            current, n_accepted = proposed, n_accepted + 1
        else:
            for i in range(flags.size):
                flags[i] = saved[i]
    return n_accepted / max(optional.size, 1)


@kernel
def _draw_coefficients(law: Fields, first: int, stop: int, precisions: Floats) -> float:
    """Draw a range of coefficients, in all regimes at once, given the others and the sigmas."""
    path, lines, starts = law.path, _lines(law), np.zeros(stop + 1, np.int64)
    for a in range(first, stop):
        starts[a + 1] = starts[a] + _n_values(law, a)
        lines[:, a] = 0.0 if a else law.mean[0]  # so a large level costs no precision
    (target, rows), size = _along_the_path(law, lines), starts[stop]
    design, sds, centre = np.zeros((size + 1, path.size)), np.empty(size), np.empty(size)
    owners = np.empty(size, np.int64)
    for a in range(first, stop):
        for k in range(_n_values(law, a)):
            i = starts[a] + k
            owners[i], sds[i] = a, _prior_sd(law, k, a)
            centre[i] = law.mean[a] / sds[i] if a else 0.0
        # A mean also reaches each later observation that has it in a lag.
        for lag in range(1 + (len(rows) - stop) * (a < law.n_static)):
            for t in range(lag, path.size):
                i = starts[a] + path[t - lag] * law.switches[a]
                load = -lines[path[t], stop + lag - 1] if lag else 1.0
                design[i, t] += load * sds[i] * rows[a, t - lag]
    roots = np.sqrt(precisions)
    for i in range(size + 1):
        row = design[i] if i < size else target
        for t in range(path.size):
            design[i, t] = 0.0 if np.isnan(law.y[t]) else roots[t] * row[t]
    root = triangularise(design)
    accepted = _select(law, root, centre, owners) if law.included.size and not first else 1.0
    used, drawn = _used(law, owners), law.rng.standard_normal(size)
    factor = _posterior(root, centre, used)
    solved = factor[-1, :-1] + drawn[used]
    solve_upper(factor, solved)
    drawn += centre  # those left out follow the prior
    for i, j in enumerate(used):
        drawn[j] = solved[i]
    for i, a in enumerate(owners):
        _set(law, i - starts[a], a, drawn[i] * sds[i] + (0.0 if a else law.mean[0]))
    return accepted


@kernel
def _draw_sigmas(law: Fields, weights: Floats) -> None:
    """The coefficients left out are integrated out, and must be drawn afresh."""
    residuals, path = _along_the_path(law, _lines(law))[0], law.path
    size = min(law.count, law.sigma.size)
    shapes, rates = np.full(size, law.a), np.full(size, law.b)
    for t in range(path.size):
        if not np.isnan(residuals[t]):
            shapes[min(path[t], size - 1)] += law.power / 2
            rates[min(path[t], size - 1)] += weights[t] * residuals[t] ** 2 / 2
    for a in range(law.scale.size):
        for k in range(_n_values(law, a) if is_in(law, a) and _follows_sigma(law, a) else 0):
            shapes[k % size] += 0.5
            rates[k % size] += ((_get(law, k, a) - law.mean[a]) / law.scale[a]) ** 2 / 2
    for j in range(size):
        law.sigma[j] = gamma_draw(law.rng, shapes[j], rates[j]) ** -0.5


@kernel
def update(law: Fields) -> float:
    z, sigmas = _along_the_path(law, _lines(law))[0], np.empty(law.y.size)
    for t, k in enumerate(law.path):
        sigmas[t] = law.sigma[min(k, law.sigma.size - 1)]
    weights = draw_weights(law.rng, z / sigmas, law.nu, law.nu_prior, law.power)
    accepted = _draw_coefficients(law, 0, law.n_static, weights / sigmas**2)
    if law.n_static < law.scale.size:
        _draw_coefficients(law, law.n_static, law.scale.size, weights / sigmas**2)
    _draw_sigmas(law, weights)
    if law.included.size:
        draw_unused(law)
    return accepted


@kernel
def draw_unused(law: Fields) -> None:
    for j in range(law.count, law.sigma.size):
        law.sigma[j] = gamma_draw(law.rng, law.a, law.b) ** -0.5
    for a in range(law.scale.size):
        for k in range(law.count * is_in(law, a), len(law.own) if law.switches[a] else 1):
            _set(law, k, a, law.mean[a] + _prior_sd(law, k, a) * law.rng.standard_normal())


@kernel
def log_prior(law: Fields) -> float:
    total = log_tail_prior(law.nu, law.nu_prior)
    for sigma in law.sigma[: law.count]:
        total += log_inverse_gamma(sigma**2, law.a, law.b) + np.log(2.0 * sigma)
    for a in range(law.scale.size):
        total += log_sigmoid(law.log_odds[a] if is_in(law, a) else -law.log_odds[a])
        for k in range(_n_values(law, a) * is_in(law, a)):
            total += log_normal(_get(law, k, a), law.mean[a], _prior_sd(law, k, a))
    return total


@kernel
def describe(law: Fields) -> None:
    for k, line in enumerate(_lines(law)):
        law.features[0, k] = (line * law.levels).sum()
        law.features[1, k] = np.log(law.sigma[k % law.sigma.size])
        for a in range(1, line.size):
            law.features[a + 1, k] = line[a] / law.scale[a]
