"""The kernels behind the PyTensor Ops: each loops over a leading axis of series.

An input whose leading axis has length one is shared by all series.
"""

import numpy as np

from pymc_regimes._typing import Floats, Ints, Width
from pymc_regimes.kernels.compiler.jit import exact_kernel, kernel
from pymc_regimes.kernels.numerics.stationary import stationary, stationary_pullback
from pymc_regimes.kernels.passes.inference import gradient, log_likelihood, sample_path


@exact_kernel
def _check_shapes(init: Floats, weights: Floats, table: Floats, edges: Ints) -> None:
    # Kernels do not check bounds, and data can change shape after a model is built.
    n_series, n_steps, n_states = table.shape
    if n_steps == 0:
        raise ValueError("The series is empty.")
    if weights.shape[1] != 1 and weights.shape[1] != n_steps:
        raise ValueError("A time-varying P needs one matrix per observation.")
    if init.shape[1] != n_states or weights.shape[2] != edges.shape[1]:
        raise ValueError("The chain and the emission differ in their number of regimes.")
    for count in (init.shape[0], weights.shape[0]):
        if count != 1 and count != n_series:
            raise ValueError("The chain and the data differ in their number of series.")


@exact_kernel
def forward(init: Floats, weights: Floats, table: Floats, edges: Ints, width: Width) -> Floats:
    """Return each series' log-likelihood."""
    _check_shapes(init, weights, table, edges)
    values = np.empty(table.shape[0])
    for n in range(values.size):
        start, moves = init[n % init.shape[0]], weights[n % weights.shape[0]]
        values[n] = log_likelihood(start, moves, table[n], edges, width)
    return values


@exact_kernel
def forward_backward(
    init: Floats, weights: Floats, table: Floats, edges: Ints, width: Width
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each series' log-likelihood and its gradients."""
    _check_shapes(init, weights, table, edges)
    n_series = table.shape[0]
    values, d_init = np.empty(n_series), np.empty((n_series, init.shape[1]))
    d_weights = np.empty((n_series, weights.shape[1], weights.shape[2]))
    # The allocator keeps one large block for the next call, but hands two back to the system.
    tables = np.empty((n_series + 1, table.shape[1], table.shape[2]))
    d_table, work = tables[:-1], tables[-1]
    for n in range(n_series):
        start, moves = init[n % init.shape[0]], weights[n % weights.shape[0]]
        values[n] = gradient(
            start, moves, table[n], edges, width, d_init[n], d_weights[n], d_table[n], work
        )
    return values, d_init, d_weights, d_table


@exact_kernel
def sample_paths(
    init: Floats, weights: Floats, table: Floats, edges: Ints, uniforms: Floats, width: Width
) -> Ints:
    """Draw a path for each series."""
    _check_shapes(init, weights, table, edges)
    paths = np.empty(uniforms.shape, np.int64)
    for n in range(table.shape[0]):
        start, moves = init[n % init.shape[0]], weights[n % weights.shape[0]]
        sample_path(start, moves, table[n], edges, width, uniforms[n], paths[n])
    return paths


@exact_kernel
def stationary_laws(P: Floats) -> Floats:
    """Return each matrix's stationary law."""
    laws = np.empty((P.shape[0], P.shape[1]))
    for n in range(P.shape[0]):
        law = stationary(P[n])
        for i in range(law.size):
            laws[n, i] = law[i]
    return laws


@exact_kernel
def stationary_gradients(P: Floats, cotangent: Floats) -> Floats:
    """Pull cotangents of the stationary laws back to the matrices."""
    d_P = np.empty(P.shape)
    for n in range(P.shape[0]):
        stationary_pullback(P[n], cotangent[n], d_P[n])
    return d_P


@kernel
def autoregress(given: Floats, shocks: Floats, coefficients: Floats) -> Floats:
    """Fill each NaN in ``given`` with its shock plus a weighted sum of the values before it."""
    values = given.copy()
    for n in range(values.shape[0]):
        for t in range(values.shape[1]):
            if np.isnan(values[n, t]):
                values[n, t] = shocks[n, t]
                for lag in range(min(t, coefficients.shape[2])):
                    values[n, t] += coefficients[n, t, lag] * values[n, t - 1 - lag]
    return values
