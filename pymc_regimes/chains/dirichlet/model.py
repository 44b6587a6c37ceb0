"""A chain with Dirichlet rows, of known or unknown size."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks.builder import Builder, Sampler, read_order
from pymc_regimes.blocks.contract import Block, Count, Kernels, Observed, Values
from pymc_regimes.blocks.pattern import read_allowed, read_pattern
from pymc_regimes.blocks.pooling.chain import PoolableChain
from pymc_regimes.blocks.pooling.pool import Pool, PoolLayout, Shift, population_shifts
from pymc_regimes.blocks.priors import places_of
from pymc_regimes.blocks.specification import Parameter, Prior
from pymc_regimes.distributions.chain import by_regime
from pymc_regimes.distributions.recording import recorded_init
from pymc_regimes.inputs import require_between, require_count
from pymc_regimes.trellis import MAX_REGIMES

MAX_UNKNOWN_REGIMES = 32
_INITIAL_STAY = 0.8
_LANES = 8  # all counts run padded to one vector width, so one pass serves them all


@dataclass(frozen=True, eq=False)
class DirichletBlock(Block):
    concentration: Floats

    @property
    def is_exchangeable(self) -> bool:
        return (
            super().is_exchangeable if self.pattern else _treats_regimes_alike(self.concentration)
        )

    @property
    def features(self) -> list[str]:
        return ["leaving"]

    @property
    def absent_count(self) -> str | None:
        return None if self.count else f"{self.name}_n_states"

    @property
    def _width(self) -> int:
        return len(self.concentration)

    @property
    def _of_pattern(self) -> dict[str, Any]:
        """What the kernels need of it; an empty ``start`` is stationary."""
        if self.pattern is None:
            return {"allowed": np.ones(self.concentration.shape, bool), "start": np.empty(0)}
        return {"allowed": self.pattern.allowed, "start": self.pattern.start}

    def kernels(self) -> Kernels:
        from pymc_regimes.chains.dirichlet import update

        return Kernels.of(update, "describe", "log_prior")

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        init, weights = np.empty((1, self._width)), np.empty((1, 1, self._width**2))
        own = {"concentration": self.concentration, "init": init, "weights": weights}
        return own | self._of_pattern


@dataclass(frozen=True, eq=False)
class UnknownCountBlock(DirichletBlock):
    """Has ``max_states`` slots, of which the first ``n_states`` are in use."""

    @property
    def count(self) -> Count:
        return Count("n_states", self.variables["n_states"], range(1, len(self.concentration) + 1))

    @property
    def _width(self) -> int:
        return -(-len(self.concentration) // _LANES) * _LANES

    def kernels(self) -> Kernels:
        from pymc_regimes.chains.dirichlet import split_merge, update

        return replace(
            super().kernels(),
            draw_unused=update.draw_gammas,
            recount=update.normalise_gammas,
            split=split_merge.split,
            merge=split_merge.merge,
        )

    @property
    def packed(self) -> dict[str, Parameter]:
        square = self.parameters["weights"]
        return {
            "n_states": Parameter("count", ()),
            "gammas": square,
            "P": Parameter("simplex", square.axes),
        }

    def pack(self, values: Values, P: Floats | None) -> Values:
        count, gammas = values["n_states"], values["weights"]
        P = gammas / gammas[:, : int(count)].sum(1, keepdims=True)
        return {"n_states": count, "gammas": gammas, "P": P}

    def unpack(self, values: Values, P: Floats | None) -> Values:
        return {"n_states": values["n_states"], "weights": values["gammas"]}

    def in_use(self, values: Values) -> dict[str, Bools]:
        return {"gammas": np.array(False)}


@dataclass(frozen=True, eq=False)
class PooledDirichletBlock(DirichletBlock):
    """Its matrix is the population's, and each series' log odds depart from those."""

    def kernels(self) -> Kernels:
        from pymc_regimes.chains.dirichlet import pooled

        return Kernels.of(pooled, "describe", "log_prior", "fit_cells")

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        n_series, size = len(series[0].y), self._width
        widths = np.repeat([x.y.shape[1] for x in series], n_series)
        starts = widths.cumsum() - widths
        return self._of_pattern | {
            "concentration": self.concentration,
            "init": np.empty((n_series, size)),
            "weights": np.empty((n_series, 1, size**2)),
            "series_moves": np.zeros((n_series, size + 1, size)),
            "spare_P": np.empty((size, size)),
            "spare_law": np.empty(size),
            "starts": starts,
            "stops": starts + np.concatenate([x.lengths for x in series]),
        }

    def pool_layout(self, record: Any) -> PoolLayout:
        assert self.pool is not None
        entries = places_of({role: x.start for role, x in self.parameters.items()})["P"]
        moves = entries[~np.eye(self._width, dtype=bool)]
        alone = [Shift({entry: 1.0}) for entry in moves.tolist()]  # no other update moves them
        return PoolLayout(moves[:, None], alone + population_shifts(moves[:, None], self.pool))


def _treats_regimes_alike(concentration: Floats) -> bool:
    is_stay = np.eye(len(concentration), dtype=bool)
    return all(np.unique(concentration[cells]).size <= 1 for cells in (is_stay, ~is_stay))


class DirichletChain(PoolableChain):
    """A chain whose transition matrix has Dirichlet rows.

    It adds ``{name}_P`` to the model. With ``max_states`` it also adds ``{name}_n_states``,
    and ``{name}_weights``, whose leading block gives ``P``. Regimes beyond ``n_states`` are
    then never entered, and their parameters follow the prior: read those through `condition`.

    Parameters
    ----------
    name : str
        A model coordinate of this name, or called "state" or "regime", names the regimes.
    n_states : int, optional
    max_states : int, optional
        Instead of ``n_states``: the number of regimes is unknown, uniform from 1 to this.
    concentration : float or (K, K) array
        A larger diagonal says that regimes persist.
    allowed : (K, K) array of bool, optional
        The moves that can happen, staying included. The others are exactly zero in ``{name}_P``.
        It then also adds ``{name}_shares``, whose allowed entries give ``P``.
    init : array, tensor, "stationary" or "uniform", optional
        The first regime's probabilities, as for `Chain`; by default stationary.
    order : str, optional
        What rises with the regime's number: "mean", "sigma", or the slope on a named predictor
        or "lag 1". By default it is whichever tells the regimes apart. Give it if you name them.
    by_series : bool or float
        Give each series of a panel a matrix of its own, ``{name}_series_P``. Its log odds of each
        move against staying vary about the population's, by the learnt ``{name}_spread`` for all
        moves and ``{name}_regime_spread`` for each. A number is the scale of their prior.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     chain = pr.DirichletChain("regime", max_states=4)
    ...     y = pr.SwitchingNormal("y", chain, observed=pr.datasets.load("us_gnp")["growth"])
    >>> model.coords["regime_state"]
    (0, 1, 2, 3)
    """

    @recorded_init
    def __init__(
        self,
        name: str,
        n_states: int | None = None,
        *,
        max_states: int | None = None,
        concentration: Any = 1.0,
        allowed: Any = None,
        init: Any = None,
        sampler: Sampler = "gibbs",
        order: str | None = None,
        by_series: bool | float = False,
    ) -> None:
        if (n_states is None) == (max_states is None):
            raise ValueError("Give either n_states, or max_states if the number is unknown.")
        if max_states is None:
            size = require_count("n_states", n_states, most=MAX_REGIMES)
        else:
            size = require_count("max_states", max_states, most=MAX_UNKNOWN_REGIMES)
        concentration = by_regime(concentration)
        require_between("concentration", concentration)
        if np.shape(concentration) not in ((), (size,), (size, size)):
            raise ValueError(
                f"concentration has shape {np.shape(concentration)}; give a number, or a "
                f"({size}, {size}) array."
            )
        alpha = np.array(np.broadcast_to(concentration, (size, size)), np.float64, order="C")
        if max_states is not None and not (_treats_regimes_alike(alpha) and sampler == "gibbs"):
            raise ValueError(
                "max_states needs exchangeable regimes and its own step method: give one "
                'concentration for staying and one for moving, and leave sampler="gibbs".'
            )

        builder, pattern = Builder(name, sampler), None
        self.dim = builder.regime_dim(size)
        if allowed is not None or init is not None:
            if max_states is not None:
                raise ValueError(
                    "max_states needs exchangeable regimes, which allowed and init tell apart. Fit "
                    "each number in turn."
                )
            self.allowed, init = read_allowed(allowed, size), "stationary" if init is None else init
            pattern = read_pattern(self.allowed, init, builder.model.coords[self.dim], alpha)
            builder.wants_gibbs &= pattern.suits_kernels
        self._init = pattern.init if pattern else None
        order = read_order(
            order, pattern.has_symmetries if pattern else _treats_regimes_alike(alpha)
        )
        dims = self.dim, builder.coordinate("next_state", builder.model.coords[self.dim], "regime")
        start = _INITIAL_STAY * np.eye(size) + (1 - _INITIAL_STAY) / size
        if size == 1 and max_states is None:
            P = builder.derived("P", pt.ones((1, 1)), dims)
        elif max_states is None:
            P = self._add_matrix(builder, Prior("Dirichlet", alpha), start, dims)
            held = pattern.for_block() if pattern else None
            self.block = DirichletBlock(*builder.fields, alpha, order=order, pattern=held)
        else:
            builder.slot_dims.update(dims)
            # Not DiscreteUniform, whose draws fall back to Python with a warning under numba.
            uniform = Prior("Categorical", np.r_[0.0, np.full(size, 1 / size)])
            count = builder.free("n_states", uniform, (size + 1) // 2)
            weights = builder.free("weights", Prior("Gamma", alpha, 1), start, dims)
            used = weights * (np.arange(size) < count)
            P = builder.derived("P", used / used.sum(1, keepdims=True), dims)
            slots = dict.fromkeys(dims, 0)
            self.block = UnknownCountBlock(*builder.fields, alpha, order=order, slot_dims=slots)
            self.has_unknown_count = True
        super().__init__(P, self._init)
        self._read_by_series(by_series, builder)

    def _add_matrix(self, builder: Builder, prior: Prior, start: Floats, dims: Any) -> Tensor:
        if self.allowed is None or self.allowed.all():
            return builder.free("P", prior, start, dims)
        # The allowed part of a Dirichlet row is Dirichlet too, and whole rows keep every sampler's
        # coordinates simple. The kernels know the shares as P.
        kept = builder.free("shares", prior, start, dims) * self.allowed
        builder.parameters["P"] = builder.parameters.pop("shares")
        return builder.derived("P", kept / kept.sum(1, keepdims=True), dims)

    def _vary_by_series(self, pool: Pool, departures: Tensor) -> None:
        builder, size, plain = self._builder, self.n_states, self.block
        moves = np.eye(size * size)[~np.eye(size, dtype=bool).ravel()]
        by_pair = (departures.reshape((-1, len(moves))) @ moves).reshape((-1, size, size))
        odds = self.P * pt.exp(pt.specify_shape(by_pair, (None, size, size)))
        stays = np.eye(size * size)[:: size + 1].repeat(size - 1, 0)
        population = builder.model[plain.variables["P"]]  # self.P may be a cast of it
        pool = pool.about(population, (moves - stays).T, is_positive=True)
        dims = pool.dim, *builder.model.named_vars_to_dims[population.name]
        P = builder.derived("series_P", odds / odds.sum(-1, keepdims=True), dims)
        options = {"order": plain.order, "pool": pool, "pattern": plain.pattern}
        self.block = PooledDirichletBlock(*builder.fields, plain.concentration, **options)
        super().__init__(P[:, None], self._init)
