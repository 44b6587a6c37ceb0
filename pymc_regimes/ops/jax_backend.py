"""The Ops under JAX.

Those that JAX differentiates are written in it, but for the Kalman filters and the exponential;
the rest call back to numba.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.link.jax.dispatch import jax_funcify

from pymc_regimes.ops.exponential import Exponential, ExponentialGradient
from pymc_regimes.ops.forward import Forward, ForwardBackward
from pymc_regimes.ops.kernel_op import KernelOp, LikelihoodOp
from pymc_regimes.ops.kim import Kim, KimGradient
from pymc_regimes.ops.recurrence import Recurrence
from pymc_regimes.ops.simplex import FromSimplex
from pymc_regimes.ops.stationary import Stationary

_LARGEST_LOG_DERIVATIVE = 600.0


@jax_funcify.register(KernelOp)
def _call_back(op: KernelOp, **kwargs: Any) -> Any:
    def call(*arrays: Any) -> Any:
        shapes = op.output_shapes([array.shape for array in arrays])
        kinds = tuple(jax.ShapeDtypeStruct(shape, op.output_dtype) for shape in shapes)
        results = jax.pure_callback(op.call, kinds, *arrays, vmap_method="sequential")
        return results if len(results) > 1 else results[0]

    return call


def _with_own_gradients(passes: Any) -> Any:
    """Have JAX differentiate a `LikelihoodOp` by the gradients that it returns."""
    function = jax.custom_jvp(passes)

    @function.defjvp
    def _(arrays: Any, tangents: Any) -> Any:
        value, *gradients = results = function(*arrays)
        pairs = zip(gradients, tangents, strict=False)
        change = sum((x * tangent).reshape(len(value), -1).sum(1) for x, tangent in pairs)
        return results, (change, *map(jnp.zeros_like, gradients))

    return function


@jax_funcify.register(LikelihoodOp)
def _call_back_likelihood(op: LikelihoodOp, **kwargs: Any) -> Any:
    return _with_own_gradients(_call_back(op))


def _push(log_mass: Any, log_weights: Any, sources: Any, targets: Any, is_dense: bool) -> Any:
    """Move log masses along the edges."""
    n_states = log_mass.shape[0]
    if is_dense:
        return jax.nn.logsumexp(log_mass[:, None] + log_weights, axis=0)
    flows = log_mass[sources] + log_weights
    largest = jax.ops.segment_max(flows, targets, n_states)
    largest = jnp.where(jnp.isfinite(largest), largest, 0.0)
    totals = jax.ops.segment_sum(jnp.exp(flows - largest[targets]), targets, n_states)
    return largest + jnp.log(totals)


def _one_series(is_dense: bool, edges: Any, init: Any, weights: Any, table: Any) -> Any:
    n_steps, n_states = table.shape
    sources, targets = edges
    log_weights = jnp.broadcast_to(jnp.log(weights), (n_steps, weights.shape[1]))[1:]
    turned = log_weights
    if is_dense:
        log_weights = log_weights.reshape(-1, n_states, n_states)
        turned = log_weights.swapaxes(1, 2)

    def sweep(first: Any, moves: Any, rows: Any, ends: Any) -> Any:
        def step(message: Any, inputs: Any) -> Any:
            shift = message.max()
            message = message - jnp.where(jnp.isfinite(shift), shift, 0.0)
            return _push(message, inputs[0], ends[0], ends[1], is_dense) + inputs[1], (
                message,
                shift,
            )

        last, (messages, shifts) = jax.lax.scan(step, first, (moves, rows))
        return jnp.vstack([messages, last]), shifts.sum() + jax.nn.logsumexp(last)

    filtered, value = sweep(jnp.log(init) + table[0], log_weights, table[1:], (sources, targets))
    ahead = sweep(table[-1], turned[::-1], table[:-1][::-1], (targets, sources))[0][::-1]

    def derivative(log_flows: Any, log_factors: Any) -> Any:
        log_total = jax.nn.logsumexp(log_flows + log_factors, axis=-1, keepdims=True)
        return jnp.exp(jnp.minimum(log_flows - log_total, _LARGEST_LOG_DERIVATIVE))

    log_weights = log_weights.reshape(n_steps - 1, weights.shape[1])
    d_init = derivative(ahead[0], jnp.log(init))
    d_moves = derivative(filtered[:-1, sources] + ahead[1:, targets], log_weights)
    smoothed = jax.ops.segment_sum((d_moves * jnp.exp(log_weights)).T, targets, n_states).T
    d_weights = jnp.vstack([jnp.zeros(weights.shape[1]), d_moves])
    if weights.shape[0] == 1:
        d_weights = d_weights.sum(0, keepdims=True)
    gradients = d_init, d_weights, jnp.vstack([d_init * init, smoothed])
    return value, *(jnp.where(jnp.isfinite(value), gradient, 0.0) for gradient in gradients)


@jax_funcify.register(Forward)
def _forward(op: Forward, **kwargs: Any) -> Any:
    def passes(init: Any, weights: Any, table: Any, edges: Any) -> Any:
        if weights.shape[1] not in (1, table.shape[1]):
            raise ValueError("A time-varying P needs one matrix per observation.")
        arrays = (jnp.broadcast_to(x, (len(table), *x.shape[1:])) for x in (init, weights, table))
        return jax.vmap(partial(_one_series, bool(op.width), jnp.asarray(edges)))(*arrays)

    differentiable = _with_own_gradients(passes)
    return differentiable if isinstance(op, ForwardBackward) else lambda *x: differentiable(*x)[0]


@jax_funcify.register(Exponential)
def _exponential(op: Exponential, **kwargs: Any) -> Any:
    moves, gradient = _call_back(op), _call_back(ExponentialGradient())
    function = jax.custom_vjp(moves)
    function.defvjp(lambda *x: (moves(*x), x), lambda x, slopes: (gradient(*x, slopes), None))
    return function


@jax_funcify.register(Kim)
def _kim(op: Kim, **kwargs: Any) -> Any:
    passes, gradients = _call_back(op), _call_back(KimGradient())
    function = jax.custom_vjp(passes)

    def forward(*arrays: Any) -> Any:
        found = passes(*arrays)
        return found, (arrays, found)

    def backward(kept: Any, cotangents: Any) -> Any:
        inputs, outputs = kept
        found = gradients(*op.gradient_inputs(inputs, outputs, cotangents[0]))
        return *found, *[None] * (len(inputs) - len(found))

    function.defvjp(forward, backward)
    return function


@jax_funcify.register(Recurrence)
def _recurrence(op: Recurrence, **kwargs: Any) -> Any:
    def step(before: Any, terms: Any) -> Any:
        value = terms[0] + terms[1] * before
        return value, value

    def one_series(drive: Any, carry: Any) -> Any:
        return jax.lax.scan(step, jnp.zeros(drive.shape[1]), (drive, carry))[1]

    return jax.vmap(one_series)


@jax_funcify.register(FromSimplex)
def _from_simplex(op: FromSimplex, **kwargs: Any) -> Any:
    return lambda free: jax.nn.softmax(jnp.hstack([free, -free.sum(1, keepdims=True)]))


@jax_funcify.register(Stationary)
def _stationary(op: Stationary, **kwargs: Any) -> Any:
    def stationary(P: Any) -> Any:
        # The subtraction-free elimination of `numerics.stationary`, which JAX differentiates.
        inflows = []
        for n in range(P.shape[-1] - 1, 0, -1):
            inflows.append(P[:, :n, n] / P[:, n, :n].sum(-1, keepdims=True))
            P = P[:, :n, :n] + inflows[-1][:, :, None] * P[:, None, n, :n]
        law = jnp.ones((len(P), 1))
        for inflow in reversed(inflows):
            law = jnp.hstack([law, (law * inflow).sum(-1, keepdims=True)])
        return law / law.sum(-1, keepdims=True)

    return stationary
