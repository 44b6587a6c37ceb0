"""A chain whose moves depend on predictors."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Builder, Sampler, read_order
from pymc_regimes.blocks.contract import Kernels, Observed, Values
from pymc_regimes.blocks.design import LinearBlock, regressors
from pymc_regimes.blocks.named_priors import NamedPrior, read_named
from pymc_regimes.blocks.pattern import Pattern, read_allowed, read_pattern
from pymc_regimes.blocks.pooling.chain import PoolableChain
from pymc_regimes.blocks.pooling.pool import Pool, PoolLayout, Shift, population_shifts
from pymc_regimes.distributions.recording import recorded_init
from pymc_regimes.inputs import Predictors, require_count
from pymc_regimes.trellis import MAX_REGIMES, check_size

_INTERCEPT_SCALE, _SLOPE_SCALE = 4.0, 2.5  # in log odds; the slope per standard deviation
_NEVER = -1e8  # the log odds of a forbidden move, for kernels that assume finite numbers


@dataclass(frozen=True, eq=False)
class LogitBlock(LinearBlock):
    step: ClassVar = "polya_gamma_logit"

    @property
    def _n_regimes(self) -> int:
        return len(self.parameters[self.linear.role].start)

    @property
    def features(self) -> list[str]:
        return []

    @property
    def work(self) -> int:
        return super().work + 5 * self._n_regimes**2

    def kernels(self) -> Kernels:
        from pymc_regimes.chains.logit import pooled, update
        from pymc_regimes.chains.logit.exploration import explore

        is_optional = self.linear.inclusion is not None and (self.linear.inclusion < 1).any()
        own = update.select_and_update if is_optional and self._n_regimes > 2 else update.update
        fit = pooled.fit_cells if self.pool else None
        return Kernels(tabulate=update.tabulate, update=own, explore=explore, fit_cells=fit)

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        from pymc_regimes.chains.logit.polya_gamma import draw_omega

        table, coef = self.linear.table(model), values[self.linear.role]
        assert table is not None
        n_series = len(series[0].y) if self.pool else 1
        if self.pool:
            table = np.broadcast_to(table, (n_series, *table.shape[-2:]))
        size, steps = len(coef), np.arange(table.shape[-2])
        every = regressors(table[..., 0], table, ()).reshape(coef.shape[-1], -1)
        is_move = [((steps > 0) & (steps < x.lengths[:, None])).ravel() for x in series]
        times = np.flatnonzero(np.concatenate(is_move))
        owners = times // steps.size % n_series
        is_allowed = self.pattern.moves if self.pattern else np.ones(coef.shape[:2], bool)
        return {
            "owners": owners,
            "by_series": owners.argsort(kind="stable"),
            "bounds": np.r_[0, np.bincount(owners, minlength=n_series).cumsum()],
            "coef": coef.reshape(-1, len(every)),
            "every": self.design(every, True, values),
            "design": self.design(every[:, times % every.shape[1]], True, values),
            "times": times,
            "z": np.empty(times.size),
            "omega": np.empty(times.size),
            "draw_omega": draw_omega,
            "bars": np.where(is_allowed.ravel(), 0.0, _NEVER),
            "init": np.full((1, size), self.pattern.start if self.pattern else 1 / size),
            "weights": np.empty((every.shape[1] // steps.size, steps.size, size**2)),
        }

    def pool_layout(self, record: Any) -> PoolLayout:
        assert self.pool is not None
        entries = np.arange(record.coef.size).reshape(record.coef.shape)  # they come first
        shifts = population_shifts(entries[:, :1], self.pool)
        rows = record.every.matrix.reshape(entries.shape[1], len(record.pool.common), -1)
        for a in np.flatnonzero(rows.mean(2).std(1) > 0.5 * rows.std((1, 2))):
            # A predictor that mostly tells the series apart competes with their offsets.
            level, loads = record.every.levels[a], rows[a].mean(1) / self.linear.scale[a]
            for move, own in enumerate(entries.tolist() if a else ()):
                shifts.append(Shift({own[a]: 1.0, own[0]: -level}, 0, move, loads))
        return PoolLayout(entries[:, :1], shifts)

    def drivers(self, record: Any) -> Floats:
        return record.every.matrix[1:]


class LogitChain(PoolableChain):
    """A chain whose transition probabilities are a multinomial logit in predictors.

    ``{name}_coef[i, j]`` holds the intercept and slopes of the log odds, against staying in
    regime ``i``, of moving to the ``j``-th of the other regimes. Under selection it also adds
    ``{name}_included``. Those of forbidden moves follow the prior.

    Parameters
    ----------
    name : str
    Z : array, data frame or `formula`
        Row ``t`` drives the move into ``t``, so lag it yourself with ``shift()``. Leading
        rows with NaN make those observations gaps. Text and categories are factors.
    n_states : int
    select : bool
        Learn which terms of ``Z`` belong, for all moves at once; a factor is one term.
    scale : float or one per coefficient, optional
        Each coefficient is ``Normal(mean, scale**2)``. By default a one-sd move in any
        predictor has a prior effect of 2.5 in log odds. Both may be a dict, which sets only the
        coefficients that it names.
    inclusion : float or one per term of Z
        The prior probability that a predictor is in.
    force : column names
        Columns that stay in under selection.
    mean : float or one per coefficient
    allowed : (K, K) array of bool, optional
        The moves that can happen, which must include staying.
    init : array, tensor, "stationary" or "uniform", optional
        The first regime's probabilities, as for `Chain`; by default uniform.
    order : str, optional
        As for `DirichletChain`.
    by_series : bool or float
        Give each series of a panel its own intercepts, in ``{name}_series_coef``; see
        `DirichletChain`.

    Examples
    --------
    >>> data = pr.datasets.load("filardo")
    >>> with pm.Model() as model:
    ...     chain = pr.LogitChain("cycle", data[["leading_growth"]].shift())
    ...     y = pr.SwitchingNormal("output", chain, observed=data["ip_growth"])
    >>> model["cycle_coef"].type.shape
    (2, 1, 2)
    """

    @recorded_init
    def __init__(
        self,
        name: str,
        Z: Any,
        n_states: int = 2,
        *,
        select: bool = False,
        scale: Any = None,
        inclusion: Any = 0.5,
        force: Any = (),
        mean: Any = 0.0,
        allowed: Any = None,
        init: Any = None,
        sampler: Sampler = "gibbs",
        order: str | None = None,
        by_series: bool | float = False,
    ) -> None:
        size, builder = require_count("n_states", n_states, 2, MAX_REGIMES), Builder(name, sampler)
        predictors = lin.read_table(Z, "Z")
        if predictors is None:
            raise ValueError("Z is needed; for constant transitions use DirichletChain.")
        predictors.require(predictors.labels.inside & ~predictors.is_leading_gap)
        check_size(
            size, size * int(np.prod(predictors.labels.shape)), f"A logit over {size} regimes"
        )
        self.dim = builder.regime_dim(size)
        pattern = self._read_pattern(allowed, init, builder)
        names = lin.coefficient_names(predictors.names, ())
        named = NamedPrior(
            read_named("mean", mean, predictors, (), [0], -np.inf),
            read_named("scale", scale, predictors, (), [0]),
        )
        mean = mean if np.isnan(named.mean).all() else 0.0
        if scale is None or not np.isnan(named.scale).all():
            scale = lin.unit_free_scales(
                *lin.column_moments(predictors), _INTERCEPT_SCALE, _SLOPE_SCALE
            )
        prior = (
            lin.per_coefficient("mean", mean, names, -np.inf),
            lin.per_coefficient("scale", scale, names),
            lin.read_inclusion(select, inclusion, force, predictors, builder),
        )

        self.predictors = table = lin.add_table(builder, predictors)
        assert table is not None
        linear = lin.Linear(table[1].name, predictors.names, (), *prior, terms=predictors.terms)
        linear = named.over(linear, predictors)
        start = np.r_[-np.log(4.0 * (size - 1)), np.zeros(len(predictors.names))]
        dims = self.dim, builder.coordinate("move", range(size - 1), "move")
        self._coef = lin.add_coefficients(builder, linear, dims, start)
        order = read_order(order, pattern is None or pattern.has_symmetries)
        self.block = LogitBlock(*builder.fields, linear, order=order, pattern=pattern)
        self._move_by(self._log_odds())
        self._read_by_series(by_series, builder)

    def _read_pattern(self, allowed: Any, init: Any, builder: Builder) -> Pattern | None:
        self._init, names = "uniform" if init is None else init, builder.model.coords[self.dim]
        if allowed is None and init is None:
            return None
        self.allowed = read_allowed(allowed, len(names))
        for i in np.flatnonzero(~self.allowed.diagonal())[:1]:
            raise ValueError(
                f"allowed keeps regime {names[i]!r} from staying, but a LogitChain's odds are "
                "against staying. Allow it, or use a DirichletChain."
            )
        pattern = read_pattern(self.allowed, self._init, names)
        builder.wants_gibbs &= pattern.start.size > 0
        self._init = pattern.init
        return pattern.for_block()

    def _move_by(self, log_odds: Tensor) -> None:
        if self.allowed is not None:
            log_odds += np.where(self.allowed, 0.0, -np.inf)
        super().__init__(pt.special.softmax(log_odds, axis=-1), self._init)

    def _log_odds(self, series_coef: Tensor | None = None) -> Tensor:
        """Give the log odds of every pair of regimes, by any series and time."""
        coef = self._coef if series_coef is None else series_coef
        *series, size, _, n_terms = coef.type.shape
        moves = np.flatnonzero(~np.eye(size, dtype=bool))
        if series:  # their number must stay open, for new data
            by_pair = np.eye(size * size)[:, moves] @ coef.reshape((-1, moves.size, n_terms))
        else:
            by_pair = pt.zeros((size * size, n_terms))[moves].set(coef.reshape((-1, n_terms)))
        log_odds = lin.predict(by_pair, self.predictors)
        return log_odds.reshape((*tuple(log_odds.shape)[:-1], size, size))

    def _vary_by_series(self, pool: Pool, departures: Tensor) -> None:
        builder = self._builder
        own = self._coef + departures[..., None] * np.eye(self._coef.type.shape[-1])[0]
        dims = pool.dim, *builder.model.named_vars_to_dims[self._coef.name]
        log_odds = self._log_odds(builder.derived("series_coef", own, dims))
        assert self.predictors is not None
        means = self.predictors[0].complete_rows.mean(0)
        self.block = replace(self.block, pool=pool.about(self._coef, np.r_[1.0, means][:, None]))
        self._move_by(log_odds)

    def _hold(self, table: Predictors, variable: Tensor) -> Tensor:
        if table.values.ndim == variable.ndim:
            return super()._hold(table, variable)
        # The rows of Z have turned out to be series, so the matrices need another axis.
        rows = pm.Data(f"{pm.modelcontext(None).name_of(variable.name)}_by_series", table.filled)
        matrices = graph_replace(self.P, {variable: rows.reshape((-1, len(table.names)))})
        self.P = matrices.reshape((*tuple(rows.shape)[:2], self.n_states, self.n_states))
        self.block = replace(self.block, linear=replace(self.block.linear, data=rows.name))
        return rows
