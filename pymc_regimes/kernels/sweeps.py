"""Whole Gibbs sweeps in one call, for the families whose every update is compiled.

A family is a named tuple of its values, which are updated in place, and of what stays fixed.
`dynamics`, `update_chain`, `tabulate` and `update_emission` choose their work by its type,
in Python and in kernels alike.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from numpy.random import Generator

from pymc_regimes._typing import Bools, Floats, Ints, Width
from pymc_regimes.kernels.inference import sample_path
from pymc_regimes.kernels.jit import kernel
from pymc_regimes.kernels.linear import cross_products, draw, predict, select
from pymc_regimes.kernels.normal import tabulate as tabulate_normal
from pymc_regimes.kernels.normal import update as update_normal
from pymc_regimes.kernels.stationary import stationary
from pymc_regimes.kernels.transitions import count_moves, update_dirichlet, update_stays


class Dirichlet(NamedTuple):
    P: Floats
    concentration: Floats


class Breaks(NamedTuple):
    log_odds: Floats
    a: float
    b: float
    least_leave: float
    lengths: Ints  # the distinct lengths of series
    repeats: Ints  # how many series have each


class Normal(NamedTuple):
    mu: Floats
    sigma: Floats
    hyper: Floats
    y: Floats
    prior: Floats


class Regression(NamedTuple):
    """In the standard units of `steps.design.Design`."""

    coefficients: Floats
    sigma: Floats
    included: Bools
    y: Floats
    design: Floats
    precision: Floats
    centre: Floats
    log_odds: Floats
    is_selecting: bool
    shape: float
    rate: float


@kernel
def _dirichlet_dynamics(chain: Dirichlet, init: Floats, weights: Floats) -> None:
    law, flat = stationary(chain.P), chain.P.ravel()
    for j in range(law.size):
        init[j] = law[j]
    for e in range(flat.size):
        weights[e] = flat[e]


@kernel
def _break_dynamics(chain: Breaks, init: Floats, weights: Floats) -> None:
    n_breaks = chain.log_odds.size
    init[0], weights[n_breaks] = 1.0, 1.0
    for i in range(n_breaks):
        leave = max(1.0 / (1.0 + np.exp(chain.log_odds[i])), chain.least_leave)
        init[i + 1], weights[i], weights[n_breaks + 1 + i] = 0.0, 1.0 - leave, leave


@kernel
def _update_dirichlet(chain: Dirichlet, rng: Generator, counts: Floats) -> float:
    return update_dirichlet(rng, chain.P, chain.concentration, counts)


@kernel
def _update_breaks(chain: Breaks, rng: Generator, counts: Floats) -> float:
    return update_stays(rng, chain.log_odds, chain.a, chain.b, counts, chain.lengths, chain.repeats)


@kernel
def _normal_table(law: Normal, table: Floats) -> None:
    tabulate_normal(law.y, law.mu.reshape(law.mu.size, 1), law.sigma, table)


@kernel
def _regression_table(law: Regression, table: Floats) -> None:
    tabulate_normal(law.y, predict(law.coefficients, law.included, law.design), law.sigma, table)


@kernel
def _update_normal(law: Normal, rng: Generator, path: Ints) -> float:
    update_normal(rng, law.y, path, law.mu, law.sigma, law.hyper, law.prior)
    return 1.0


@kernel
def _update_regression(law: Regression, rng: Generator, path: Ints) -> float:
    groups, shapes = path.copy(), np.full(law.sigma.size, law.shape)
    for t in range(path.size):
        if np.isnan(law.y[t]):
            groups[t] = -1
        else:
            shapes[path[t]] += 0.5
    products = cross_products(law.design, law.y, np.ones(path.size), groups, shapes.size)
    model, accepted = (products, law.precision, law.centre, law.included), 1.0
    if law.is_selecting:
        accepted = select(rng, *model, law.log_odds, shapes, law.rate)
    coefficients, sigma = draw(rng, *model, shapes, law.rate)
    for k in range(sigma.size):
        law.sigma[k] = sigma[k]
        for a in range(law.included.size):
            law.coefficients[k, a] = coefficients[k, a]
    return accepted


def _by_family(kernels: Mapping[type, Callable[..., Any]]) -> Callable[..., Any]:
    """Make a function that passes its arguments to the kernel for the first one's type."""

    def call(family: Any, *arguments: Any) -> Any:
        return kernels[type(family)](family, *arguments)

    @overload(call, strict=False)
    def compiled(family: Any, *arguments: Any) -> Any:
        chosen = kernels[family.instance_class]
        return lambda family, *arguments: chosen(family, *arguments)

    return call


#: Write the start probabilities and the weights.
dynamics = _by_family({Dirichlet: _dirichlet_dynamics, Breaks: _break_dynamics})
#: Redraw a chain given its counts of moves, and return the share of proposals accepted.
update_chain = _by_family({Dirichlet: _update_dirichlet, Breaks: _update_breaks})
#: Write the log densities.
tabulate = _by_family({Normal: _normal_table, Regression: _regression_table})
#: Redraw a likelihood given its path, and return the share of proposals accepted.
update_emission = _by_family({Normal: _update_normal, Regression: _update_regression})


@kernel
def sweep(
    rng: Generator,
    n_sweeps: int,
    chain: Dirichlet | Breaks,
    law: Normal | Regression,
    lengths: Ints,
    mask: Floats,
    edges: Ints,
    width: Width,
) -> float:
    """Sweep a chain with one likelihood; return the mean of each sweep's lowest acceptance rate.

    ``mask`` is added to the table, flat; it is empty if nothing is ruled out.
    """
    n_states, n_steps = law.sigma.size, law.y.size // lengths.size
    init, weights = np.empty(n_states), np.empty((1, edges.shape[1]))
    table, uniforms = np.empty((law.y.size, n_states)), np.empty(n_steps)
    paths, cells, accepted = np.empty((lengths.size, n_steps), np.int64), table.ravel(), 0.0
    for _ in range(n_sweeps):
        dynamics(chain, init, weights[0])
        tabulate(law, table)
        for i in range(mask.size):
            cells[i] += mask[i]
        for n in range(lengths.size):
            for t in range(n_steps):
                uniforms[t] = rng.random()
            rows = table[n * n_steps : (n + 1) * n_steps]
            sample_path(init, weights, rows, edges, width, uniforms, paths[n])
        counts = np.zeros((n_states + 1, n_states))
        count_moves(paths, lengths, counts)
        accepted += min(update_emission(law, rng, paths.ravel()), update_chain(chain, rng, counts))
    return accepted / n_sweeps
