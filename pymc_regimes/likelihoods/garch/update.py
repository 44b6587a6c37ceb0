"""The kernels of `SwitchingGARCH`.

Given the path, each regime's coordinates take a Metropolis step, and then mu and nu do. The
proposals follow Fisher's scoring, and so need no tuning. ``standard_mu`` and ``excess_nu`` are
empty unless they are free. ``given`` holds omega, alpha, gamma, beta and nu by regime, with zeros
for those not given, and ``columns`` says where each part is in ``unbounded``, or is -1.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined, kernel
from pymc_regimes.kernels.numerics.densities import HALF_LOG_TWO_PI, log_normal
from pymc_regimes.kernels.numerics.linear import copy, solve_upper, squared_length
from pymc_regimes.kernels.numerics.logarithm import log_in_place
from pymc_regimes.kernels.numerics.matrices import log_diagonal
from pymc_regimes.kernels.numerics.random import accepts
from pymc_regimes.likelihoods.garch.ahead import next_variance

#: The rows of a regime's sums: an information matrix, a gradient, and the rest.
_GRADIENT, _REST = 4, 5
_FIT, _COUNT, _MU_SLOPE, _MU_INFORMATION, _NU_SLOPE = range(5)
_PROPOSAL_NU = 12.0  # heavy tails let a step from far away be accepted
_LONGEST_DRIFT, _FARTHEST, _NUDGE = 2.0, 30.0, 1e-5


@inlined
def _coordinate(law: Fields, k: int, part: int) -> float:
    return min(max(law.unbounded[k, law.columns[part]], -_FARTHEST), _FARTHEST)


@inlined
def _share(law: Fields, k: int, part: int) -> float:
    return 1.0 / (1.0 + np.exp(-_coordinate(law, k, part)))


@exact_kernel
def _recursion(law: Fields, k: int) -> tuple[float, float, float, float]:
    """Do as `recursion_of`."""
    omega, alpha, gamma, beta = law.given[k, 0], law.given[k, 1], law.given[k, 2], law.given[k, 3]
    room = 1.0 - alpha - gamma / 2
    if law.columns[1] >= 0:
        beta = room * _share(law, k, 1)
    if law.columns[2] >= 0:
        reaction = (room - beta) * _share(law, k, 2)
        leverage = _share(law, k, 3) if law.columns[3] >= 0 else law.fixed_leverage
        alpha, gamma = alpha + reaction * (1.0 - leverage), gamma + 2.0 * reaction * leverage
    if law.columns[0] >= 0:
        omega = (law.floor + law.scale**2 * np.exp(_coordinate(law, k, 0))) * (1.0 - beta)
    return omega, alpha, gamma, beta


@inlined
def _slack(alpha: float, gamma: float, beta: float) -> float:
    return max(1.0 - alpha - gamma / 2 - beta, 1e-16)


@inlined
def _mu(law: Fields) -> float:
    return law.center + (law.scale * law.standard_mu[0] if law.standard_mu.size else 0.0)


@inlined
def _nu(law: Fields, k: int) -> float:
    """Zero stands for normal tails."""
    return 2.0 + max(law.excess_nu[0], 1e-12) if law.excess_nu.size else law.given[k, 4]


@inlined
def _log_peak(nu: float) -> float:
    if nu == 0.0:
        return -HALF_LOG_TWO_PI
    return math.lgamma((nu + 1.0) / 2) - math.lgamma(nu / 2) - 0.5 * np.log(np.pi * (nu - 2.0))


@inlined
def _log_falls(squares: Floats, thinness: float) -> None:
    """Turn squared standard errors into the logarithm in Student's density."""
    for t in range(squares.size):
        squares[t] = 1.0 + thinness * squares[t]
    log_in_place(squares)


@exact_kernel
def tabulate(law: Fields) -> None:
    y, table, mu, power = law.y, law.table, _mu(law), law.power
    column, falls = law.room[0], law.room[1]
    for k in range(law.count):
        (omega, alpha, gamma, beta), nu = _recursion(law, k), _nu(law, k)
        for n in range(len(law.spans)):
            variance, error = omega / _slack(alpha, gamma, beta), law.firsts[n] - mu
            for t in range(np.uint64(law.spans[n, 0]), np.uint64(law.spans[n, 1])):
                variance = next_variance(variance, error, omega, alpha, gamma, beta)
                column[t], error = variance, y[t] - mu
        peak, weight = _log_peak(nu), nu + 1.0
        for t in range(y.size):
            falls[t] = (y[t] - mu) ** 2 / column[t]
        if nu:
            _log_falls(falls, 1.0 / (nu - 2.0))
        log_in_place(column)
        for t in range(y.size):
            density = peak - 0.5 * (column[t] + weight * falls[t])
            table[t, k] = 0.0 if np.isnan(y[t]) else power * density
        for n in range(len(law.spans)):
            table[law.spans[n, 0] - 1, k] = 0.0


@exact_kernel
def _gather(law: Fields, k: int) -> int:
    """Fill the rows of ``room`` at the times that the path spends in a regime, and count those.

    They hold the variance's slopes in omega, alpha, gamma and beta, the variance, and the error.
    """
    y, path, room, mu, count = law.y, law.path, law.room, _mu(law), np.uint64(0)
    omega, alpha, gamma, beta = _recursion(law, k)
    slack = _slack(alpha, gamma, beta)
    for n in range(len(law.spans)):
        h, error = omega / slack, law.firsts[n] - mu
        w, a, g, b = 1.0 / slack, h / slack, h / slack / 2, h / slack
        for t in range(np.uint64(law.spans[n, 0]), np.uint64(law.spans[n, 1])):
            square, down, carry = error * error, (error - abs(error)) * error / 2, beta
            if np.isnan(error):
                square, down, carry = h, h / 2, 1.0 - slack
            w, a, g, b = 1.0 + carry * w, square + carry * a, down + carry * g, h + carry * b
            h, error = (omega + alpha * square + gamma * down) + beta * h, y[t] - mu
            room[0, count], room[1, count], room[2, count], room[3, count] = w, a, g, b
            room[4, count], room[5, count] = h, error
            count += np.uint64((path[t] == k) & (error == error))  # a branch would be slower
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _total(x: Floats) -> float:
    total = 0.0
    for t in range(x.size):
        total += x[t]
    return total


@kernel
def _dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for t in range(x.size):
        total += x[t] * y[t]
    return total


@kernel
def _add_up(law: Fields, k: int, sums: Floats, is_whole: bool) -> None:
    """Write the log likelihood of a regime's returns, with its slopes and its information.

    Unless it ``is_whole``, only those in mu and nu. The slope in mu leaves out what passes through
    the variance, since it only guides a proposal.
    """
    count, nu, room, rest = _gather(law, k), _nu(law, k), law.room, sums[_REST]
    inverses, errors = room[4, :count], room[5, :count]
    thinness, logs = 1.0 / (nu - 2.0) if nu else 0.0, room[6, :count]
    for t in range(count):
        logs[t], inverses[t] = inverses[t], 1.0 / inverses[t]
    log_in_place(logs)
    log_variances, log_falls = _total(logs), 0.0
    if nu:
        for t in range(count):
            logs[t] = errors[t] ** 2 * inverses[t]
        _log_falls(logs, thinness)
        log_falls = _total(logs)
    pull = precision = squares = 0.0
    heaviest = (nu + 1.0) * thinness if nu else 1.0
    for t in range(count):
        slope = heaviest * errors[t] * inverses[t] / (1.0 + thinness * errors[t] ** 2 * inverses[t])
        pull += slope
        precision += inverses[t]
        squares += slope * errors[t]
        errors[t] = slope * errors[t] - 1.0  # twice the slope in the log variance
    falls, efficiency = ((nu + 1.0) * log_falls, nu / (nu + 3.0)) if nu else (squares, 1.0)
    rest[_FIT], rest[_COUNT] = count * _log_peak(nu) - (log_variances + falls) / 2, count
    rest[_MU_SLOPE] = pull * law.scale
    rest[_MU_INFORMATION] = precision * heaviest * efficiency * law.scale**2
    if nu:  # per unit of log(nu - 2)
        rise = (_log_peak(nu + _NUDGE * (nu - 2.0)) - _log_peak(nu)) / _NUDGE
        rest[_NU_SLOPE] = count * rise + (squares - (nu - 2.0) * log_falls) / 2
    for i in range(4 if is_whole else 0):
        row = room[i, :count]
        for t in range(count):
            row[t] *= inverses[t]
        sums[_GRADIENT, i] = _dot(row, errors) / 2
        for j in range(i + 1):
            sums[i, j] = sums[j, i] = efficiency * _dot(row, room[j, :count]) / 2


@kernel
def _regime_shape(law: Fields, k: int, sums: Floats, shape: Floats) -> float:
    """Write the information and, below it, the gradient in a regime's coordinates.

    Return the log of its conditional density.
    """
    point, size, here = law.unbounded[k], law.unbounded.shape[1], _recursion(law, k)
    jacobian, total = np.empty((size, 4)), law.power * sums[_REST, _FIT]
    for i in range(size):
        kept = point[i]
        point[i] += _NUDGE
        there, point[i] = _recursion(law, k), kept
        for a in range(4):
            jacobian[i, a] = (there[a] - here[a]) / _NUDGE
    shape.fill(0.0)
    for i in range(size):
        total += log_normal(point[i], law.means[i], law.sds[i])
        shape[i, i] = law.sds[i] ** -2
        shape[size, i] = (law.means[i] - point[i]) * shape[i, i]
        for a in range(4):
            shape[size, i] += law.power * jacobian[i, a] * sums[_GRADIENT, a]
            for j in range(size):
                for b in range(4):
                    shape[i, j] += law.power * jacobian[i, a] * sums[a, b] * jacobian[j, b]
    return total


@kernel
def _shared_shape(law: Fields, sums: Floats, shape: Floats) -> float:
    """Do likewise for the standardised mu and log(nu - 2); one that is not free is a dummy."""
    rest = np.zeros(sums.shape[2])
    for k in range(law.count):
        for i in range(rest.size):
            rest[i] += law.power * sums[k, _REST, i]
    shape.fill(0.0)
    total, shape[0, 0], shape[1, 1] = rest[_FIT], 1.0, 1.0
    for mu in law.standard_mu:
        total -= mu * mu / 2
        shape[0, 0], shape[2, 0] = rest[_MU_INFORMATION] + 1.0, rest[_MU_SLOPE] - mu
    for excess in law.excess_nu:
        power, rate = law.nu_prior[0], law.nu_prior[1]
        total += power * np.log(excess) - rate * excess
        shape[1, 1] = rate * excess + 0.5 + rest[_COUNT] * 1.5 / (excess + 2.7) ** 2
        shape[2, 1] = rest[_NU_SLOPE] + power - rate * excess
    return total


@kernel
def _prepare(shape: Floats) -> None:
    """Turn the information into its Cholesky factor, and the gradient into a step of scoring."""
    size, step, length = shape.shape[1], shape[-1], 0.0
    for i in range(size + 1):  # the last row is solved for along with the others
        for j in range(min(i + 1, size)):
            for m in range(j):
                shape[i, j] -= shape[i, m] * shape[j, m]
            shape[i, j] = np.sqrt(shape[i, j]) if i == j else shape[i, j] / shape[j, j]
    solve_upper(shape, step)
    for i in range(size):
        length = max(length, abs(step[i]))
    for i in range(size):
        step[i] /= max(1.0, length / _LONGEST_DRIFT)


@kernel
def _propose(rng: Generator, shape: Floats, move: Floats) -> float:
    """Write a move, and return the share of a step of scoring that it is centred on."""
    share = min(1.0, 1.3 * rng.random()) ** 2 + 1e-3
    spread = share * (2.0 - share) * _PROPOSAL_NU / (2.0 * rng.standard_gamma(_PROPOSAL_NU / 2))
    _prepare(shape)
    for i in range(move.size):
        move[i] = np.sqrt(spread) * rng.standard_normal()
    solve_upper(shape, move)
    for i in range(move.size):
        move[i] += share * shape[-1, i]
    return share


@kernel
def _log_proposal(shape: Floats, move: Floats, sign: float, share: float) -> float:
    offset = np.empty(move.size)
    for i in range(move.size):
        offset[i] = sign * move[i] - share * shape[-1, i]
    total, squares = log_diagonal(shape, 0, move.size), squared_length(shape, offset)
    spread = share * (2.0 - share) * _PROPOSAL_NU
    return total - (_PROPOSAL_NU + move.size) / 2 * np.log1p(squares / spread)


@kernel
def _log_hastings(here: Floats, there: Floats, move: Floats, share: float) -> float:
    _prepare(there)
    return _log_proposal(there, move, -1.0, share) - _log_proposal(here, move, 1.0, share)


@kernel
def _update_regime(law: Fields, k: int, sums: Floats) -> bool:
    """Take one step, and keep ``sums`` up to date."""
    point, size, new_sums = law.unbounded[k], law.unbounded.shape[1], sums.copy()
    kept, move = point.copy(), np.empty(size)
    here, there = np.empty((size + 1, size)), np.empty((size + 1, size))
    current = _regime_shape(law, k, sums, here)
    share = _propose(law.rng, here, move)
    for i in range(size):
        point[i] += move[i]
    _add_up(law, k, new_sums, True)
    gain = _regime_shape(law, k, new_sums, there) - current
    if accepts(law.rng, gain + _log_hastings(here, there, move, share)):
        copy(new_sums.ravel(), sums.ravel())
        return True
    copy(kept, point)
    return False


@kernel
def _update_shared(law: Fields, sums: Floats) -> None:
    here, there, move = np.empty((3, 2)), np.empty((3, 2)), np.empty(2)
    mu, nu = law.standard_mu.copy(), law.excess_nu.copy()
    current = _shared_shape(law, sums, here)
    share = _propose(law.rng, here, move)
    for i in range(mu.size):
        law.standard_mu[i] += move[0]
    for i in range(nu.size):
        law.excess_nu[i] *= np.exp(move[1])
    for k in range(law.count):
        _add_up(law, k, sums[k], False)
    gain = _shared_shape(law, sums, there) - current
    if not accepts(law.rng, gain + _log_hastings(here, there, move, share)):
        copy(mu, law.standard_mu)
        copy(nu, law.excess_nu)


@kernel
def update(law: Fields) -> float:
    sums, n_accepted = np.zeros((law.count, _REST + 1, _NU_SLOPE + 1)), 0.0
    for k in range(law.count):
        _add_up(law, k, sums[k], True)
        n_accepted += _update_regime(law, k, sums[k])
    if law.standard_mu.size + law.excess_nu.size:
        _update_shared(law, sums)
    return n_accepted / law.count


@kernel
def describe(law: Fields) -> None:
    """A regime's sigma is the root of its variance over the sample, in closed form."""
    length = law.y.size / len(law.spans)
    for k in range(law.count):
        omega, alpha, gamma, beta = _recursion(law, k)
        feedback = (alpha + gamma / 2) / (1.0 - beta)
        level = omega / (1.0 - beta) + feedback * law.variance
        start = (1.0 - beta**length) / (length * (1.0 - beta))  # its share in the average
        level += start * (omega / _slack(alpha, gamma, beta) - level)
        law.features[0, k], law.features[1, k] = 0.0, np.log(level) / 2
        law.features[2, k], law.features[3, k] = -np.log(1.0 - beta), feedback
