"""A chain that can move at any moment, and is seen at the times of its series' index."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_regimes import ops
from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.builder import Builder, Sampler, read_order
from pymc_regimes.blocks.pattern import read_allowed, read_pattern
from pymc_regimes.blocks.pooling.chain import PoolableChain
from pymc_regimes.blocks.pooling.pool import Pool
from pymc_regimes.chains.continuous.block import ContinuousBlock
from pymc_regimes.distributions.chain import ALWAYS, Dynamics, as_float_tensor, by_regime, reaches
from pymc_regimes.distributions.checks import probe
from pymc_regimes.distributions.clock import Clock
from pymc_regimes.distributions.recording import recorded_init
from pymc_regimes.inputs import (
    Data,
    Labels,
    Predictors,
    format_time,
    is_positions,
    read_unit,
    require_count,
    users_level,
)
from pymc_regimes.trellis import MAX_REGIMES, check_size

_LEVEL_SD, _SLOPE_SD = 2.0, 1.0  # of a log rate; the slope per standard deviation
_FASTEST = 1000.0  # jumps in a usual gap. No visits could tell more, and each must be drawn


def _read_rates(rates: Any, size: int, model: pm.Model) -> tuple[Tensor, Bools]:
    """Give the user's rates, and mark those that are not zero."""
    rates = as_float_tensor(by_regime(rates), "rates")
    if shape_of(rates)[-2:] != (size, size) or rates.ndim > 4:
        raise ValueError(
            f"rates has shape {shape_of(rates)}, but needs ({size}, {size}), after any axes of "
            "series and time."
        )
    rates = pt.specify_shape(rates, (*[None] * (rates.ndim - 2), size, size))
    tried = [rates.data] if isinstance(rates, Constant) else [x for [x] in probe(model, [rates])]
    tried = [np.where(np.eye(size, dtype=bool), 0.0, x) for x in tried]
    is_wrong = [~(x >= 0) | np.isinf(x) for x in tried]
    for cell in np.argwhere(np.all(is_wrong, 0))[:1] if tried else ():
        raise ValueError(
            f"rates{cell.tolist()} is {tried[0][*cell]}, but rates must be finite and not negative."
        )
    is_used = np.reshape(tried, (-1, size, size)).any(0) if tried else np.ones((size, size), bool)
    return rates, np.asarray(is_used)


def _read_exact(exact: Any, names: Sequence[Any]) -> tuple[int, ...]:
    found, listed = set(), [] if exact is None else exact if np.ndim(exact) else [exact]
    for regime in listed:
        if isinstance(regime, bool | np.bool_) or regime not in (*names, *range(len(names))):
            raise ValueError(f"exact has {regime!r}, which is none of the regimes {list(names)}.")
        found.add(names.index(regime) if regime in names else int(regime))
    return tuple(sorted(found))


def _warn_of_doubtful_times(labels: Labels) -> None:
    if all(map(is_positions, labels.times)) and not labels.time_of(0).name:
        warnings.warn(
            "observed has no times, so its rows are taken as one unit apart. Put the times in its "
            "index, with .set_index() or pr.panel(table, id=, time=).",
            stacklevel=users_level(),
        )
    for n in range(len(labels.rows)):
        rows = labels.rows_of(n)
        if len(set(np.sign(np.diff(rows)))) > 1:  # newest first is no mistake
            row = int(np.flatnonzero(np.diff(rows) < 0)[0])
            earlier, later = format_time(labels.time_of(n))[row : row + 2]
            of_series = f" of series {labels.name_of(n)!r}" * labels.is_ragged
            warnings.warn(
                f"The times{of_series} run backwards: {earlier} comes after {later}. The rows "
                "were sorted; check that this time is no slip.",
                stacklevel=users_level(),
            )
            return


class ContinuousChain(PoolableChain):
    """A chain in continuous time, for rows that are unevenly spaced.

    The times are the index of the likelihood's ``observed``, and the move over a gap is
    ``expm(Q * gap)``. It adds ``{name}_rates``, the matrix ``Q`` at the average predictors, and
    ``{name}_coef``, whose entry ``[i, j]`` holds the intercept and slopes of the log rate from
    regime ``i`` to the ``j``-th of the others. Those of forbidden moves follow the prior.

    Parameters
    ----------
    name : str
    n_states : int
    Z : array, data frame or `formula`, optional
        Predictors of the log rates. Row ``t`` holds over the gap that ends at ``t``.
    allowed : (K, K) array of bool, optional
        The jumps that can happen. The diagonal is ignored, and a row without any is absorbing.
    rates : array or tensor, optional
        ``Q`` as numbers or your own variables, in place of the default prior. The diagonal is
        ignored.
    init : array, tensor, "stationary" or "uniform", optional
        The probabilities at each series' first row. By default stationary if the rates are constant
        and every regime leads to every other; otherwise uniform over those that can be left.
    exact : list, optional
        Absorbing regimes, by name or number, that are entered at the very time of a row, as a death
        is. If ``known`` names one, it is entered only there.
    unit : str, timedelta or float, optional
        The unit of time, such as "year" or "6h"; for dates it is a day by default. An index of
        numbers is divided by it.
    order, by_series
        As for `DirichletChain`. Each series then has log rates of its own, in
        ``{name}_series_rates``.

    Examples
    --------
    >>> visits = pd.Series([0.1, -0.3, 2.2, 1.9], index=[0.0, 0.5, 2.0, 2.1])
    >>> with pm.Model():
    ...     chain = pr.ContinuousChain("illness", 2, rates=[[0, 0.5], [0, 0]])
    ...     y = pr.HiddenMarkov("score", chain, pm.Normal.dist([0, 2], 0.5), observed=visits)
    ...     pr.expected_durations().values
    array([ 2., inf])
    """

    @recorded_init
    def __init__(
        self,
        name: str,
        n_states: int,
        Z: Any = None,
        *,
        allowed: Any = None,
        rates: Any = None,
        init: Any = None,
        exact: Any = None,
        unit: Any = None,
        sampler: Sampler = "gibbs",
        order: str | None = None,
        by_series: bool | float | None = None,
    ) -> None:
        self.n_states = size = require_count("n_states", n_states, 2, MAX_REGIMES)
        self._builder = builder = Builder(name, sampler)
        self.dim, self._unit = builder.regime_dim(size), read_unit(unit)
        self._own_rates: Tensor = None
        names, stays = builder.model.coords[self.dim], np.eye(size, dtype=bool)
        self._exact, moves = _read_exact(exact, names), read_allowed(allowed, size) & ~stays
        if rates is not None:
            if Z is not None or by_series or order is not None:
                raise ValueError(
                    "rates takes the place of the chain's own prior, so Z, by_series and order "
                    "cannot go with it. Build their effects into rates."
                )
            self._own_rates, is_used = _read_rates(rates, size, builder.model)
            moves &= is_used
        elif allowed is None:
            moves[list(self._exact)] = False
        for regime in (k for k in self._exact if moves[k].any()):
            raise ValueError(
                f"exact has regime {names[regime]!r}, which can be left. Only the entry to an "
                "absorbing regime can be timed exactly: allow it no moves."
            )
        if not moves.any():
            raise ValueError("The chain has no move at all. Allow at least one.")

        predictors = lin.read_table(Z, "Z")
        if predictors is not None:
            predictors.require(predictors.labels.inside & ~predictors.is_leading_gap)
        self.predictors = lin.add_table(builder, predictors)
        varies = Z is not None or by_series or (rates is not None and self._own_rates.ndim > 2)
        if varies and isinstance(init, str) and init == "stationary":
            raise ValueError('Rates that vary have no one stationary law. Give init, or "uniform".')
        if init is None:
            is_left = moves.any(1)
            init = is_left / is_left.sum() if varies or not reaches(moves).all() else "stationary"
        is_exact = np.isin(np.arange(size), self._exact)
        self._pattern = read_pattern(moves | stays, init, names, 1.0 + np.diag(is_exact))
        builder.wants_gibbs &= self._pattern.suits_kernels
        self._order = read_order(order, self._pattern.has_symmetries)
        self._read_by_series(by_series, builder)

    def line_up(self, observed: Data) -> Data:
        labels = observed.labels
        if len(labels.shape) > 2:
            raise ValueError(
                f"A ContinuousChain takes one axis of series, but observed has {labels.shape[:-1]}."
            )
        is_first = self.clock is None
        observed = super().line_up(observed)
        if self.clock is None:
            self._start(observed.labels)
        elif not is_first:
            self._require_same_times(observed.labels)
        return observed

    def _add_pool(self, labels: Labels) -> None:
        self._start(labels)
        super()._add_pool(labels)

    def _require_same_times(self, labels: Labels) -> None:
        assert self.clock is not None
        gaps = self.clock.gaps(labels, "observed")
        if self._exact or not np.array_equal(gaps, self._gaps.get_value()):
            raise ValueError(
                "Likelihoods can share a ContinuousChain only if they have the same times, and no "
                "entry is exact. Make them series of one panel, or streams of one likelihood."
            )

    def _hold(self, table: Predictors, variable: Tensor) -> Tensor:
        if table.values.ndim == variable.ndim:
            return super()._hold(table, variable)
        # The rows of Z have turned out to be series.
        return pm.Data(f"{self._builder.model.name_of(variable.name)}_by_series", table.filled)

    def _start(self, labels: Labels) -> None:
        """Add the variables, now that the times are known."""
        builder, size = self._builder, self.n_states
        _warn_of_doubtful_times(labels)
        check_size(size, size * int(np.prod(labels.shape)), f"A ContinuousChain of {size} regimes")
        name = f"{builder.name}_gaps"
        self.clock = Clock(builder.model.name_for(name), self._unit, self._exact)
        gaps = self.clock.gaps(labels, "observed")
        self._gaps = pm.Data(name, gaps)
        if self._own_rates is not None:
            self._move_by(self._own_rates)
            return
        if not gaps.any():
            raise ValueError("observed has no two rows in one series, so it says nothing of rates.")
        usual, spans = np.median(gaps[gaps > 0]), gaps.sum(-1)
        # Of the stays that the data could show, from one gap to a whole series, the middle one.
        typical_stay = 2 * np.sqrt(usual * np.median(spans[spans > 0]))
        table = self.predictors
        means, sds = lin.column_moments(table and table[0])
        linear = lin.Linear(
            table and table[1].name,
            table[0].names if table else (),
            (),
            mean=np.r_[-np.log(typical_stay), 0 * means],
            scale=np.r_[_LEVEL_SD, _SLOPE_SD / sds],
            origin=np.r_[0.0, means],
            terms=table[0].terms if table else (),
        )
        dims = str(self.dim), builder.coordinate("move", range(size - 1), "move")
        self._coef = lin.add_coefficients(builder, linear, dims, linear.mean)
        self._ceiling = float(np.log(_FASTEST / usual))
        self._dims = (
            self.dim,
            builder.coordinate("next_state", builder.model.coords[self.dim], "regime"),
        )
        at_means = self._rates_of(self._coef.reshape((-1, means.size + 1)) @ np.r_[1.0, means])
        at_means = builder.derived("rates", self._generator(at_means), self._dims)
        options: Any = {"order": self._order, "pattern": self._pattern.for_block()}
        self.block = ContinuousBlock(*builder.fields, linear, self.clock, self._ceiling, **options)
        self._move_by(self._rates_of(self._lines()) if table else at_means)

    def _lines(self) -> Tensor:
        """Give the log rate of each move, by any series and time."""
        return lin.predict(self._coef.reshape((-1, self._coef.type.shape[-1])), self.predictors)

    def _rates_of(self, lines: Tensor) -> Tensor:
        size = self.n_states
        cells = np.eye(size * size)[~np.eye(size, dtype=bool).ravel()]
        rates = pt.exp(pt.minimum(lines, self._ceiling)) @ cells
        return rates.reshape((*tuple(rates.shape)[:-1], size, size))

    def _generator(self, rates: Tensor) -> Tensor:
        """Drop the forbidden moves, and make each row add up to zero."""
        size, stays = self.n_states, np.eye(self.n_states, dtype=bool)
        rates = pt.specify_shape(rates, (*[None] * (rates.ndim - 2), size, size))
        rates = pt.switch(self._pattern.allowed & ~stays, rates, 0.0)
        return rates - stays * rates.sum(-1, keepdims=True)

    def _move_by(self, rates: Tensor) -> None:
        self.rates, init = self._generator(rates), self._pattern.init
        init = ops.stationary(self.rates) if self._pattern.is_stationary else init
        super().__init__(ops.exponential(self.rates, self._gaps), init)
        self.allowed = self._pattern.allowed

    def _vary_by_series(self, pool: Pool, departures: Tensor) -> None:
        builder, weights = self._builder, np.r_[1.0, self.block.linear.origin[1:]]
        shifts = departures.reshape((-1, self.n_states * (self.n_states - 1)))
        at_means = self._coef.reshape((-1, weights.size)) @ weights + shifts
        dims = pool.dim, *self._dims
        builder.derived("series_rates", self._generator(self._rates_of(at_means)), dims)
        self.block = replace(self.block, pool=pool.about(self._coef, weights[:, None]))
        self._move_by(self._rates_of(self._lines() + shifts[:, None]))

    def check_values(self, P: Floats | None, init: Floats | None) -> None:
        super().check_values(None, None if self._pattern.is_stationary else init)

    def _is_valid(self) -> Tensor:
        checks = []
        if self._own_rates is not None and not isinstance(self._own_rates, Constant):
            checks.append(((self.rates >= 0) | np.eye(self.n_states, dtype=bool)).all())
        if not (self._pattern.is_stationary or isinstance(self.init, Constant)):
            checks.append(self._holds_probabilities(self.init))
        return pt.all(checks) if checks else ALWAYS

    def require_lined_up(self) -> None:
        if self.clock is None:
            raise ValueError(
                "A ContinuousChain learns its times from the data. Give its likelihood observed "
                "as a series with the times in its index, of NaN if you only want to simulate."
            )

    def dynamics(self) -> Dynamics:
        rates = pt.atleast_Nd(self.rates, n=3)
        return replace(super().dynamics(), rates=self._by_edge(rates))
