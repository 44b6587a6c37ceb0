"""A semi-Markov chain, whose regimes have lengths of any distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.builder import Builder, read_order
from pymc_regimes.blocks.contract import Block, other_regimes
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.chain import Chain, Dynamics, as_float_tensor
from pymc_regimes.distributions.recording import recorded_init
from pymc_regimes.inputs import require_count
from pymc_regimes.trellis import MAX_REGIMES, Layout, check_size

_LEAST_MASS = 1e-60  # keeps the hazards of impossible ages finite
_ROUNDING = 1e-9


def _layout(n_regimes: int, n_ages: int, n_phases: int) -> Layout:
    """Lay out states as (phase, regime, age): edges that stay come first, then those that move.

    Every move enters the last phase, so an earlier one holds the first run alone.
    """
    states = np.arange(n_phases * n_regimes * n_ages).reshape(n_phases, n_regimes, n_ages)
    older = states[..., np.minimum(np.arange(n_ages) + 1, n_ages - 1)]
    others = other_regimes(n_regimes)[:, None]
    sources, targets = np.broadcast_arrays(states[..., None], states[-1, :, 0][others])
    edges = np.stack([np.r_[states.flat, sources.flat], np.r_[older.flat, targets.flat]])
    return Layout(edges.astype(np.int64), (states // n_ages % n_regimes).reshape(-1, 1), n_regimes)


def _from_the_end(masses: Tensor, beyond: Tensor) -> Tensor:
    """Give the mass at and after each age, and after the last; summing this way loses nothing."""
    return pt.concatenate([masses, beyond[:, None]], axis=1)[:, ::-1].cumsum(axis=1)[:, ::-1]


def _tail(pmf: Tensor) -> Tensor:
    """Give the mass beyond the table, extrapolating where subtraction would give only rounding."""
    left = 1 - pmf.sum(1)
    ratio = pt.minimum(pmf[:, -1] / pmf[:, -min(2, pmf.type.shape[1])], 0.99)
    return pt.switch(
        left > _ROUNDING, left, pt.minimum(pmf[:, -1] * ratio / (1 - ratio), abs(left) + 1e-15)
    )


def _check_pmf(pmf: Floats) -> None:
    for regime, row in enumerate(pmf):
        if not (row >= 0).all() or row.sum() > 1 + 1e-6:
            raise ValueError(f"pmf[{regime}] must hold probabilities that sum to at most 1.")
        if row.sum() < 1 - 1e-6 and row[-1] == 0:
            raise ValueError(
                f"pmf[{regime}] sums to {row.sum():.6g} but ends in zero, so its tail would never "
                "end. Make it sum to 1, or give the last duration some probability."
            )


class DurationChain(Chain):
    """A chain in which each regime lasts a random time of its own, and then gives way to another.

    By default a duration less one is negative binomial. That adds ``{name}_mean_extra``, its
    mean, and ``{name}_dispersion``, where 1 is geometric and more is more regular; with over
    two regimes, also ``{name}_moves``. All are sampled by NUTS. From ``max_duration`` on, the
    chance of leaving stays as it is there, which gives a geometric tail.

    Parameters
    ----------
    name : str
    n_states : int
    max_duration : int
        Time and memory grow in proportion to it.
    pmf : (K, max_duration) array or tensor, optional
        Your own probabilities of lasting 1, 2, ... steps. What a row lacks of one is its tail.
    moves : (K, K) array or tensor, optional
        Your own probabilities of the next regime, with a zero diagonal.
    init : "stationary", "uniform" or a vector
        With "stationary" the sample begins at a random point of a regime. Otherwise a regime
        with these probabilities begins with the sample.
    order : str, optional
        As for `DirichletChain`.

    Examples
    --------
    >>> three_or_four = [[0, 0, 0.5, 0.5], [0, 0, 0.5, 0.5]]
    >>> with pm.Model():
    ...     chain = pr.DurationChain("spell", 2, max_duration=4, pmf=three_or_four)
    ...     y = pr.HiddenMarkov("y", chain, pm.Normal.dist([0, 1]), observed=[0, 0, 1, 1, 1, 0])
    ...     pr.expected_durations().values.round(6)
    array([3.5, 3.5])
    """

    @recorded_init
    def __init__(
        self,
        name: str,
        n_states: int,
        *,
        max_duration: int,
        pmf: Any = None,
        moves: Any = None,
        init: Any = "stationary",
        order: str | None = None,
    ) -> None:
        size, n_ages = (
            require_count("n_states", n_states, 2, MAX_REGIMES),
            require_count("max_duration", max_duration),
        )
        check_size(2 * size * n_ages, size, f"A chain of {size} regimes with durations to {n_ages}")
        builder, is_move = Builder(name, "nuts"), ~np.eye(size, dtype=bool)
        is_exchangeable = pmf is None and moves is None and isinstance(init, str)
        self.dim, order = builder.regime_dim(size), read_order(order, is_exchangeable)
        if pmf is None:
            extra, dispersion = (
                builder.free(
                    role, Prior("LogNormal", mu, 1, shape=size), np.exp(mu + 0.5), self.dim
                )
                for role, mu in (("mean_extra", np.log(n_ages / 4)), ("dispersion", 0.7))
            )
            law = pm.NegativeBinomial.dist(mu=extra[:, None], alpha=dispersion[:, None])
            pmf = pt.exp(pm.logp(law, np.arange(n_ages)))
        pmf = as_float_tensor(pmf, "pmf")
        if shape_of(pmf) != (size, n_ages):
            raise ValueError(
                f"pmf has shape {shape_of(pmf)}, but needs regime by duration, {(size, n_ages)}."
            )
        if isinstance(pmf, Constant):
            _check_pmf(pmf.data)
        self._pmf = pt.specify_shape(pmf, (size, n_ages))
        if moves is None and size > 2:
            dims = self.dim, builder.coordinate("move", range(size - 1), "move")
            rows = builder.free(
                "moves", Prior("Dirichlet", np.ones((size, size - 1))), 1 / (size - 1), dims
            )
            moves = pt.zeros((size, size))[np.nonzero(is_move)].set(rows.ravel())
        if is_exchangeable:
            self.block = Block(*builder.fields, order=order)
        super().__init__(is_move if moves is None else moves, init)
        if (
            self.P.ndim > 2
            or self.n_states != size
            or (isinstance(self.P, Constant) and self.P.data.trace())
        ):
            raise ValueError(f"moves must be a ({size}, {size}) matrix with a zero diagonal.")

    def stationary_law(self, likelihood: str) -> Tensor:
        raise ValueError(
            f"{likelihood} centres its regime means by the stationary law of a transition matrix, "
            "which a DurationChain does not have. Use serial_correlation=False."
        )

    def dynamics(self) -> Dynamics:
        size, n_ages = self._pmf.type.shape
        pmf = self._pmf + _LEAST_MASS
        phases = [(pmf, _from_the_end(pmf, _tail(pmf)))]
        start = self.init
        if self.is_stationary:
            # What is left of a run in progress has a mass at each age in proportion to survival.
            survival = phases[0][1]
            beyond = survival[:, -1] * survival[:, -2] / pmf[:, -1]
            phases.insert(0, (survival[:, :-1], _from_the_end(survival[:, :-1], beyond)))
            start = start * phases[0][1][:, 0] / (start @ phases[0][1][:, 0])
        stay = pt.stack([remaining[:, 1:] / remaining[:, :-1] for _, remaining in phases])
        leave = pt.stack([masses / remaining[:, :-1] for masses, remaining in phases])
        moves = self.P[np.nonzero(~np.eye(size, dtype=bool))].reshape((size, 1, size - 1))
        weights = pt.concatenate([stay.ravel(), (leave[..., None] * moves).ravel()])
        layout = _layout(size, n_ages, len(phases))
        init = pt.zeros((*tuple(start.shape)[:-1], layout.n_states))
        init = init[..., : size * n_ages : n_ages].set(start)
        is_valid = (
            self._is_valid()
            & (self._pmf >= 0).all()
            & (self._pmf.sum(1) < 1 + 1e-6).all()
            & pt.eq(pt.trace(self.P), 0)
        )
        return Dynamics(init, weights[None], layout, is_valid)
