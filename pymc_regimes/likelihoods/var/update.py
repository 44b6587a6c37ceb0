"""The kernels of `SwitchingVAR`.

``rows`` holds, by time, the standard regressors that switch, those that are shared, and the
variables less their prior mean. The ``partial`` times lack some variables, and come sorted by
which; ``partial_rows`` has their values, with NaN. ``sizes`` counts each time's values, and
``tail`` holds the degrees of freedom, or is empty.
"""

import numpy as np

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import inlined, kernel
from pymc_regimes.kernels.numerics.densities import HALF_LOG_TWO_PI, log_gamma
from pymc_regimes.kernels.numerics.linear import (
    TIMES_IN_CACHE,
    cross_products,
    scored_path,
    solve_upper,
)
from pymc_regimes.kernels.numerics.matrices import (
    complete,
    eliminate,
    factor_of_seen,
    inverse,
    inverse_wishart_draw,
    log_diagonal,
    log_multigamma,
    noise_of,
    solve_lower,
)
from pymc_regimes.kernels.numerics.random import accepts
from pymc_regimes.likelihoods.var.tails import draw_row_weights, log_spherical


@kernel
def _root(law: Fields, k: int) -> Floats:
    """Give the Cholesky factor of a regime's covariance."""
    k = min(k, len(law.pivots) - 1)
    root = np.zeros(law.scale.shape)
    for a in range(len(root)):
        root[a, a] = law.pivots[k, a]
        for b in range(a):
            root[a, b] = root[a, a] * law.ratios[k, a * (a - 1) // 2 + b]
    return root


@inlined
def _set_root(law: Fields, k: int, root: Floats) -> None:
    for a in range(len(root)):
        law.pivots[k, a] = root[a, a]
        for b in range(a):
            law.ratios[k, a * (a - 1) // 2 + b] = root[a, b] / root[a, a]


@inlined
def _coefficient(law: Fields, k: int, i: int, a: int) -> float:
    n_own = law.own.shape[2]
    return law.own[k, i, a] if a < n_own else law.shared[i, a - n_own]


@kernel
def _partial_errors(law: Fields, k: int, j: int) -> Floats:
    errors = law.partial_rows[j].copy()
    for i in range(errors.size):
        for a in range(len(law.basis)):
            errors[i] -= _coefficient(law, k, i, a) * law.rows[a, law.partial[j]]
    return errors


@inlined
def _starts_pattern(rows: Floats, j: int) -> bool:
    is_new = j == 0
    for i in range(rows.shape[1]):
        is_new |= np.isnan(rows[j, i]) != np.isnan(rows[j - 1, i])
    return is_new


@kernel
def _squared_errors(law: Fields, k: int, whiten: Floats) -> Floats:
    """Give the squared length of each time's whitened errors."""
    rows, width = law.rows, len(law.basis)
    squares, room = np.zeros(law.y.size), np.empty(min(law.y.size, TIMES_IN_CACHE))
    for start in range(0, squares.size, TIMES_IN_CACHE):
        own = squares[start : start + TIMES_IN_CACHE]
        for i in range(len(whiten)):
            room.fill(0.0)
            for a in range(width + i + 1):
                factor, row = whiten[i, a - width] if a >= width else 0.0, rows[a, start:]
                for b in range(i + 1 if a < width else 0):
                    factor -= whiten[i, b] * _coefficient(law, k, b, a)
                for t in range(own.size):
                    room[t] += factor * row[t]
            for t in range(own.size):
                own[t] += room[t] ** 2
    return squares


@kernel
def _measure(law: Fields, k: int) -> tuple[Floats, Floats]:
    """Give the squared lengths of the whitened errors that were seen, and half their log dets."""
    root, size = _root(law, k), len(law.scale)
    squares, seen, log_det = (
        _squared_errors(law, k, inverse(root)),
        root,
        log_diagonal(root, 0, size),
    )
    log_dets = np.full(squares.size, log_det)
    for j, t in enumerate(law.partial):
        errors = _partial_errors(law, k, j)
        if _starts_pattern(law.partial_rows, j):
            seen = factor_of_seen(root, errors)
            log_det = log_diagonal(seen, 0, size)
        for i in range(size):
            errors[i] = 0.0 if np.isnan(errors[i]) else errors[i]
        solve_lower(seen, errors)
        squares[t], log_dets[t] = 0.0, log_det
        for x in errors:
            squares[t] += x**2
    return squares, log_dets


@kernel
def tabulate(law: Fields) -> None:
    y, table, sizes, power = law.y, law.table, law.sizes, law.power
    for k in range(law.count):
        squares, log_dets = _measure(law, k)
        terms = log_spherical(squares, sizes, law.tail)
        for t in range(y.size):
            table[t, k] = 0.0 if np.isnan(y[t]) else power * (terms[t] - log_dets[t])


@kernel
def _draw_weights(law: Fields) -> Floats:
    """Redraw any degrees of freedom, and give each row's weight, times the power."""
    if not law.tail.size:
        return np.full(law.y.size, law.power)
    squares = np.full(law.y.size, np.nan)
    for k in range(law.count):
        own = _measure(law, k)[0]
        for t in range(own.size):
            squares[t] = own[t] + law.y[t] if law.path[t] == k else squares[t]
    return draw_row_weights(law.rng, squares, law.sizes, law.tail, law.tail_prior, law.power)


@kernel
def _draw_missing(law: Fields, weights: Floats) -> None:
    """Fill in the partial rows, from the density raised to its power."""
    size, width = len(law.scale), len(law.basis)
    standard = np.empty(size)
    for k in range(law.count if law.partial.size else 0):
        root = seen = _root(law, k)
        for j, t in enumerate(law.partial):
            if _starts_pattern(law.partial_rows, j):
                seen = factor_of_seen(root, law.partial_rows[j])
            if law.path[t] != k:
                continue
            errors = _partial_errors(law, k, j)
            for i in range(size):
                standard[i] = law.rng.standard_normal() / np.sqrt(weights[t])
            complete(errors, root, seen, standard)
            for i in range(size):
                for a in range(width):
                    errors[i] += _coefficient(law, k, i, a) * law.rows[a, t]
                law.rows[width + i, t] = errors[i]


@kernel
def _log_excess(law: Fields, k: int, root: Floats) -> float:
    """Give what integrating a tempered density over the missing values adds to its logarithm."""
    total, each, size = 0.0, 0.0, len(root)
    for j in range(law.partial.size if law.power != 1.0 else 0):
        if _starts_pattern(law.partial_rows, j):
            seen = factor_of_seen(root, law.partial_rows[j])
            each = log_diagonal(root, 0, size) - log_diagonal(seen, 0, size)
        total += each * (len(law.pivots) == 1 or law.path[law.partial[j]] == k)
    return (1.0 - law.power) * total


@kernel
def _draw_shared(law: Fields, products: Floats) -> None:
    """Draw the shared coefficients given the covariances, with the others integrated out."""
    (size, n_shared), first, width = law.shared.shape, law.own.shape[2], len(law.basis)
    precision, vector = np.zeros((law.shared.size, law.shared.size)), np.zeros(law.shared.size)
    for k in range(law.count + 1):
        whiten = inverse(_root(law, k) if k < law.count else law.typical)  # the prior comes last
        for i in range(size):
            for j in range(size):
                weight = 0.0
                for c in range(size):
                    weight += whiten[c, i] * whiten[c, j]
                for a in range(n_shared):
                    row = precision[i * n_shared + a]
                    if k == law.count:
                        row[j * n_shared + a] += weight
                        continue
                    vector[i * n_shared + a] += weight * products[k, width + j, first + a]
                    for b in range(n_shared):
                        product = products[k, first + max(a, b), first + min(a, b)]
                        row[j * n_shared + b] += weight * product
    eliminate(precision, vector.size)
    solve_lower(precision, vector)
    for a in range(vector.size):
        vector[a] += law.rng.standard_normal()
    solve_upper(precision, vector)
    for a in range(vector.size):
        law.shared[a // n_shared, a % n_shared] = vector[a]


@kernel
def _subtract_shared(law: Fields, products: Floats) -> None:
    """Make one regime's products those of the variables less their shared terms."""
    shared, first, width = law.shared, law.own.shape[2], len(law.basis)
    for i in range(len(shared)):
        row = products[width + i]
        for a in range(first, width):
            for j in range(i + 1):
                row[width + j] -= shared[j, a - first] * row[a]
        for a in range(first, width):
            for b in range(width):
                row[b] -= shared[i, a - first] * products[max(a, b), min(a, b)]
        for a in range(first, width):
            for j in range(i + 1):
                row[width + j] -= shared[i, a - first] * products[width + j, a]


@kernel
def _draw_own(law: Fields, k: int, products: Floats) -> None:
    """Draw a regime's own coefficients, from products in which they have been eliminated."""
    root, width, own = _root(law, k), len(law.basis), law.own
    noise = np.empty(len(root))
    for a in range(own.shape[2]):
        for i in range(noise.size):
            noise[i] = law.rng.standard_normal()
        noise_of(root, noise)
        for i in range(noise.size):
            own[k, i, a] = products[width + i, a] + noise[i]
    for i in range(noise.size if own.size else 0):
        solve_upper(products, own[k, i])


@kernel
def _products(law: Fields, groups: Ints, n_groups: int, weights: Floats) -> tuple[Floats, Floats]:
    """Give each group's weighted products of the rows, and its count times the power."""
    groups, counts = scored_path(law.y, groups), np.zeros(n_groups + 1)
    for g in groups:
        counts[g] += law.power
    return cross_products(law.rows[:-1], law.rows[-1], weights, groups, n_groups), counts


@kernel
def update(law: Fields) -> float:
    weights = _draw_weights(law)
    _draw_missing(law, weights)
    (products, counts), size, width = (
        _products(law, law.path, law.count, weights),
        len(law.scale),
        len(law.basis),
    )
    for k in range(law.count):
        for a in range(law.own.shape[2]):
            products[k, a, a] += 1.0
        eliminate(products[k], law.own.shape[2])
    if law.shared.size:
        _draw_shared(law, products)
    n_covs, n_accepted = min(len(law.pivots), law.count), 0
    for c in range(n_covs):
        root, df = law.scale.copy(), law.df
        for k in range(c, law.count, n_covs):
            _subtract_shared(law, products[k])
            df += counts[k]
            for i in range(size):
                for j in range(i + 1):
                    root[i, j] += products[k, width + i, width + j]
        eliminate(root, size)
        inverse_wishart_draw(law.rng, df, root)
        if accepts(law.rng, _log_excess(law, c, _root(law, c)) - _log_excess(law, c, root)):
            _set_root(law, c, root)
            n_accepted += 1
    for k in range(law.count):
        _draw_own(law, k, products[k])
    return n_accepted / n_covs


@kernel
def draw_unused(law: Fields) -> None:
    for k in range(law.count, len(law.pivots)):
        root = law.scale.copy()
        eliminate(root, len(root))
        inverse_wishart_draw(law.rng, law.df, root)
        _set_root(law, k, root)
    for k in range(law.count, len(law.own)):
        _draw_own(law, k, np.eye(len(law.rows)))


@kernel
def _log_normals(root: Floats, columns: Floats) -> float:
    """Give the log density of columns that are independent centred normals."""
    whiten = inverse(root)
    total = -columns.shape[1] * log_diagonal(root, 0, len(root)) - columns.size * HALF_LOG_TWO_PI
    for a in range(columns.shape[1]):
        for i in range(len(root)):
            standard = 0.0
            for j in range(i + 1):
                standard += whiten[i, j] * columns[j, a]
            total -= standard**2 / 2
    return total


@kernel
def log_prior(law: Fields) -> float:
    size, df, scale = len(law.scale), law.df, law.scale.copy()
    eliminate(scale, size)
    for i in range(size):
        scale[i, i + 1 :].fill(0.0)
    constant = df * log_diagonal(scale, 0, size) + size * (1 - df / 2) * np.log(2.0)
    constant += size * size * HALF_LOG_TWO_PI - log_multigamma(df / 2, size)
    total = _log_normals(law.typical, law.shared)
    for nu in law.tail:
        total += log_gamma(nu, law.tail_prior[0], law.tail_prior[1])
    for k in range(law.count):
        root = _root(law, k)
        if k < len(law.pivots):  # with the Jacobian of the pivots and ratios
            total += (
                constant + _log_normals(root, scale) - (df + 1 - size) * log_diagonal(root, 0, size)
            )
        if law.own.size:
            total += _log_normals(root, law.own[k])
    return total


@kernel
def weigh_segments(law: Fields) -> None:
    cuts, n_pieces, pieces = law.segments.cuts, law.segments.n_pieces, law.path.copy()
    for i in range(n_pieces):
        pieces[cuts[i] : cuts[i + 1]] = i
    (products, counts), size, width = (
        _products(law, pieces, n_pieces, np.full(pieces.size, law.power)),
        len(law.scale),
        len(law.basis),
    )
    prior = np.eye(len(law.rows))
    for a in range(size):
        for b in range(a + 1):
            prior[width + a, width + b] = law.scale[a, b]

    def log_mass(matrix: Floats, df: float) -> float:
        eliminate(matrix, len(matrix))
        log_det = size * log_diagonal(matrix, 0, width) + df * log_diagonal(
            matrix, width, len(matrix)
        )
        return log_multigamma(df / 2, size) - log_det

    before = log_mass(prior.copy(), law.df)
    for i in range(n_pieces):
        total, df = prior.copy(), law.df
        for j in range(i, n_pieces):
            df += counts[j]
            for a in range(len(total)):
                for b in range(a + 1):
                    total[a, b] += products[j, a, b]
            law.segments.evidence[i, j + 1] = log_mass(total.copy(), df) - before


@kernel
def describe(law: Fields) -> None:
    features, size, width = law.features, len(law.scale), len(law.basis)
    first_slope = 2 + 2 * size + size * (size - 1) // 2
    for k in range(law.count):
        root, coef, place = _root(law, k), law.mean.copy(), 2 + 2 * size
        features[0, k] = features[1, k] = 0.0
        for i in range(size):
            height = variance = 0.0
            for a in range(width):
                standard = _coefficient(law, k, i, a)
                for b in range(width):
                    coef[i, b] += standard * law.basis[a, b]
            for a in range(width):
                height += coef[i, a] * law.levels[a]
            for j in range(i + 1):
                variance += root[i, j] ** 2
            for j in range(i + 1):
                root[i, j] /= np.sqrt(variance)
            features[2 + i, k] = (height - law.centres[i]) / law.spreads[i]
            features[2 + size + i, k] = np.log(np.sqrt(variance) / law.spreads[i])
            features[0, k] += features[2 + i, k] / size
            features[1, k] += features[2 + size + i, k] / size
            for j, a in enumerate(law.slopes):
                features[first_slope + i * law.slopes.size + j, k] = coef[i, a]
        for i in range(size):
            for j in range(i + 1, size):
                features[place, k] = 0.0
                for a in range(i + 1):
                    features[place, k] += root[i, a] * root[j, a]
                place += 1
