"""Small covariance matrices and multivariate normals. Only lower triangles are read."""

import math

import numpy as np
from numpy.random import Generator

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.linear import solve_upper
from pymc_regimes.kernels.numerics.random import gamma_draw


@kernel
def eliminate(matrix: Floats, size: int) -> None:
    """Turn the first columns into their Cholesky factor, and the rest into what they leave."""
    for a in range(len(matrix)):
        least = 1e-15 * matrix[a, a] + 1e-300  # rounding may take all of a pivot
        for b in range(a + 1):
            value = matrix[a, b]
            for c in range(min(b, size)):
                value -= matrix[a, c] * matrix[b, c]
            if b < size:
                value = np.sqrt(max(value, least)) if a == b else value / matrix[b, b]
            matrix[a, b] = value


@kernel
def solve_lower(factor: Floats, vector: Floats) -> None:
    """Divide a vector in place by a Cholesky factor."""
    for a in range(vector.size):
        for b in range(a):
            vector[a] -= factor[a, b] * vector[b]
        vector[a] /= factor[a, a]


@kernel
def inverse(factor: Floats) -> Floats:
    """Invert a Cholesky factor."""
    result = np.zeros(factor.shape)
    for a in range(len(factor)):
        for b in range(a + 1):
            value = 1.0 * (a == b)
            for c in range(b, a):
                value -= factor[a, c] * result[c, b]
            result[a, b] = value / factor[a, a]
    return result


@kernel
def log_diagonal(factor: Floats, start: int, stop: int) -> float:
    """Add up the logarithms of some pivots, which is half a log determinant."""
    total = 0.0
    for a in range(start, stop):
        total += np.log(factor[a, a])
    return total


@kernel
def log_multigamma(x: float, size: int) -> float:
    """Give the logarithm of the multivariate gamma function."""
    total = size * (size - 1) / 4 * np.log(np.pi)
    for a in range(size):
        total += math.lgamma(x - a / 2)
    return total


@kernel
def inverse_wishart_draw(rng: Generator, df: float, factor: Floats) -> None:
    """Replace the Cholesky factor of a scale matrix by that of a draw, after Bartlett."""
    size, bartlett = len(factor), np.empty(factor.shape)
    for a in range(size):
        bartlett[a, a] = np.sqrt(gamma_draw(rng, (df - size + 1 + a) / 2, 0.5))
        for b in range(a):
            bartlett[a, b] = rng.standard_normal()
    for a in range(size):
        solve_upper(bartlett, factor[a, : a + 1])


@kernel
def noise_of(root: Floats, standard: Floats) -> None:
    """Multiply independent standard normals in place by a Cholesky factor."""
    for a in range(standard.size - 1, -1, -1):
        standard[a] *= root[a, a]
        for b in range(a):
            standard[a] += root[a, b] * standard[b]


@kernel
def factor_of_seen(root: Floats, row: Floats) -> Floats:
    """Give the factor of the covariance of a row's numbers, with the identity where it is NaN."""
    factor = np.zeros(root.shape)
    for a in range(row.size):
        factor[a, a] = 1.0 * np.isnan(row[a])
        for b in range(a + 1):
            for c in range(0 if np.isnan(row[a] + row[b]) else b + 1):
                factor[a, b] += root[a, c] * root[b, c]
    eliminate(factor, row.size)
    return factor


@kernel
def complete(row: Floats, root: Floats, seen: Floats, standard: Floats) -> None:
    """Draw the NaNs of a centred normal row given the rest; ``seen`` is its `factor_of_seen`.

    A draw of the whole row is moved by its regression on what it got wrong. ``standard`` holds
    independent standard normals, and is used up.
    """
    noise_of(root, standard)
    errors = np.zeros(row.size)
    for a in range(row.size):
        errors[a] = 0.0 if np.isnan(row[a]) else row[a] - standard[a]
    solve_lower(seen, errors)
    solve_upper(seen, errors)
    for a in range(row.size):
        errors[a] *= root[a, a]
        for b in range(a + 1, row.size):
            errors[a] += root[b, a] * errors[b]
    noise_of(root, errors)
    for a in range(row.size):
        row[a] = standard[a] + errors[a] if np.isnan(row[a]) else row[a]


@kernel
def autoregress(
    given: Floats, levels: Floats, noise: Floats, path: Ints, slopes: Floats, roots: Floats
) -> Floats:
    """Fill the NaNs of (series, time, variable) by vector autoregression along a path."""
    result, size = given.copy(), given.shape[2]
    mean, row = np.empty(size), np.empty(size)
    for n in range(len(given)):
        for t in range(given.shape[1]):
            n_missing = 0
            for a in range(size):
                n_missing += np.isnan(given[n, t, a])
            if not n_missing:
                continue
            k = path[n, t]
            for a in range(size):
                mean[a] = levels[n, t, a]
                for j in range(min(slopes.shape[2], t * size)):
                    mean[a] += slopes[k, a, j] * result[n, t - 1 - j // size, j % size]
                row[a] = noise[n, t, a] if n_missing == size else given[n, t, a] - mean[a]
            if n_missing == size:
                noise_of(roots[k], row)
            else:
                complete(row, roots[k], factor_of_seen(roots[k], row), noise[n, t].copy())
            for a in range(size):
                if np.isnan(given[n, t, a]):
                    result[n, t, a] = mean[a] + row[a]
    return result
