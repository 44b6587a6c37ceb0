"""Value and gradient of the forward algorithm, from the same table of log densities."""

import jax
import numpy as np
from dynamax.hidden_markov_model import hmm_filter, hmm_smoother
from hmmlearn import _hmmc

from pymc_regimes import kernels
from pymc_regimes.trellis import dense_layout
from tests import oracles
from tests.benchmarks.common import median_seconds, report

jax.config.update("jax_enable_x64", True)
by_autodiff = jax.jit(jax.value_and_grad(lambda *x: hmm_filter(*x).marginal_loglik, (0, 1, 2)))
by_smoother = jax.jit(hmm_smoother)


def contenders(n_steps, n_states, spacing):
    rng, P = np.random.default_rng(0), oracles.sticky(n_states)
    y = rng.normal(spacing * oracles.simulate_path(rng, P, n_steps))
    table = -0.5 * (y[:, None] - spacing * np.arange(n_states)) ** 2
    init, layout = np.full(n_states, 1 / n_states), dense_layout(n_states)
    weights, on_device = P.reshape(1, -1), jax.device_put((init, P, table))

    def ours():
        tables = np.empty((2, n_steps, n_states))
        room = np.empty(n_states), np.empty(weights.shape), tables[0], tables[1]
        return kernels.passes.inference.gradient(
            init, weights, table, layout.edges, layout.width, *room
        )

    def hmmlearn():
        # Its scaling passes, then the state and transition expectations that are the gradient.
        densities = np.exp(table)
        value, forward, scales = _hmmc.forward_scaling(init, P, densities)
        backward = _hmmc.backward_scaling(init, P, densities, scales)
        _hmmc.compute_scaling_xi_sum(forward, P, backward, densities)
        np.multiply(forward, backward, out=forward)
        forward /= scales[:, None]
        return value

    def autodiff():
        return jax.block_until_ready(by_autodiff(*on_device))[0]

    def smoother():
        return jax.block_until_ready(by_smoother(*on_device)).marginal_loglik

    np.testing.assert_allclose([hmmlearn(), autodiff(), smoother()], ours())
    return ours, hmmlearn, autodiff, smoother


def run():
    cases = [(k, n, 1.5) for k in (2, 3, 4, 16, 64) for n in (1000, 10_000, 100_000) if k * n < 2e6]
    # Where regimes overlap this much, no state is ever negligible.
    for n_states, n_steps, spacing in [*cases, (64, 1000, 0.1), (64, 10_000, 0.1)]:
        ours, hmmlearn, *dynamax = 1e6 * median_seconds(*contenders(n_steps, n_states, spacing))
        report(
            f"gradient, K = {n_states}, T = {n_steps:,}, {spacing} sd apart: times faster",
            min(hmmlearn, *dynamax) / ours,
            at_least=4 if n_states <= 4 else 3,
            detail=f"{ours:,.0f} us; hmmlearn {hmmlearn:,.0f}, dynamax {min(dynamax):,.0f}",
        )
