"""The stationary law of a transition matrix, and its derivative."""

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel, inlined


@inlined
def _censor(reduced: Floats, outflow: Floats) -> None:
    """Censor the states from last to first, in place (Grassmann, Taksar and Heyman).

    Nothing is subtracted, so tiny probabilities keep their accuracy.
    """
    for n in range(len(reduced) - 1, 0, -1):
        outflow[n] = 0.0
        for j in range(n):
            outflow[n] += reduced[n, j]
        for j in range(n):
            reduced[n, j] /= outflow[n]
        for i in range(n):
            for j in range(n):
                reduced[i, j] += reduced[i, n] * reduced[n, j]


@exact_kernel
def eliminate(P: Floats) -> tuple[Floats, Floats]:
    """Give the censored matrix, and each state's flow to those before it."""
    reduced, outflow = P.copy(), np.zeros(P.shape[0])
    _censor(reduced, outflow)
    return reduced, outflow


@inlined
def write_stationary(reduced: Floats, law: Floats) -> None:
    """Do as `stationary` without allocating. It spoils the matrix."""
    _censor(reduced, law)
    law[0] = 1.0
    for n in range(1, law.size):
        outflow, law[n] = law[n], 0.0
        for i in range(n):
            law[n] += law[i] * reduced[i, n]
        total = outflow + law[n]
        for i in range(n):
            law[i] *= outflow / total
        law[n] = law[n] / total if outflow > 0.0 else np.nan


@exact_kernel
def stationary(P: Floats) -> Floats:
    """Return the stationary law; NaN unless every state leads to state 0."""
    law = np.empty(P.shape[0])
    write_stationary(P.copy(), law)
    return law


@exact_kernel
def stationary_pullback(P: Floats, cotangent: Floats, d_P: Floats) -> None:
    """Write the gradient of ``cotangent @ stationary(P)``."""
    n_states = P.shape[0]
    law = stationary(P)
    reduced, outflow = eliminate(P)
    # Solve Poisson's equation (I - P) v = cotangent - its mean, with v[0] = 0.
    mean = 0.0
    for i in range(n_states):
        mean += law[i] * cotangent[i]
    v = np.empty(n_states)
    for i in range(n_states):
        v[i] = cotangent[i] - mean
    for n in range(n_states - 1, 0, -1):
        v[n] /= outflow[n]
        for i in range(n):
            v[i] += reduced[i, n] * v[n]
    v[0] = 0.0
    for n in range(1, n_states):
        for j in range(n):
            v[n] += reduced[n, j] * v[j]
    for i in range(n_states):
        for j in range(n_states):
            d_P[i, j] = law[i] * (v[j] - v[i])
