"""What the engine needs to know of a `ContinuousChain`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.blocks.contract import Kernels, Observed, Values
from pymc_regimes.blocks.design import LinearBlock
from pymc_regimes.blocks.linear import table_values
from pymc_regimes.blocks.pooling.pool import PoolLayout, population_shifts
from pymc_regimes.blocks.specification import Axis
from pymc_regimes.distributions.clock import Clock


@dataclass(frozen=True, eq=False)
class ContinuousBlock(LinearBlock):
    """Its lines are the log rates of the moves, which stop at ``ceiling``."""

    clock: Clock
    ceiling: float

    @property
    def features(self) -> list[str]:
        return []

    @property
    def variable_axes(self) -> dict[str, tuple[Axis, ...]]:
        return {**super().variable_axes, f"{self.name}_rates": ("regime", "regime")}

    @property
    def work(self) -> int:
        return super().work + 20 * len(self.parameters["coef"].start) ** 2

    def kernels(self) -> Kernels:
        from pymc_regimes.chains.continuous import update

        return Kernels.of(update, *["fit_cells"] * bool(self.pool))

    def _rows(self, model: pm.Model, n_series: int) -> Any:
        """Give ones and the centred predictors, by series and time wherever the rates differ."""
        table = self.linear.table(model)
        table = np.empty((1, 1, 0)) if table is None else table.reshape(-1, *table.shape[-2:])
        rows = np.concatenate([np.ones((*table.shape[:2], 1)), table], -1) - self.linear.origin
        if (rows == rows[:, :1]).all():
            rows = rows[:, :1]
        return np.array(np.broadcast_to(rows, (n_series, *rows.shape[1:])) if self.pool else rows)

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        assert self.pattern is not None
        first, size = series[0], len(values["coef"])
        gaps = table_values(model[self.clock.variable]).reshape(len(first.y), -1)
        steps, rows = np.arange(gaps.shape[1]), self._rows(model, len(gaps))
        is_move = [((steps > 0) & (steps < x.lengths[:, None])).ravel() for x in series]
        known = None if first.known is None else first.known.reshape(gaps.shape)
        clock = self.clock.with_known(known)
        entries = clock.entries(pt.constant(~np.isnan(first.y)), known, size)
        is_timed, is_now = (np.array(x.eval(mode=NUMPY_MODE), order="C") for x in entries)
        return {
            "coef": values["coef"].reshape(-1, rows.shape[-1]),
            "scale": self.linear.scale,
            "centre": self.linear.mean,
            "ceiling": self.ceiling,
            "is_allowed": self.pattern.moves.ravel(),
            "is_constant": not self.pool and rows.shape[:2] == (1, 1),
            "is_stationary": self.pattern.is_stationary,
            "rows": np.ascontiguousarray(rows),
            "gaps": gaps,
            "times": np.flatnonzero(np.concatenate(is_move)),
            "is_timed": is_timed,
            "is_now": is_now,
            "Q": np.zeros((*rows.shape[:2], size, size)),
            "P": np.empty((*gaps.shape, size, size)),
            "jumps": np.zeros((*rows.shape[:2], size, size)),
            "spent": np.zeros((*rows.shape[:2], size)),
            "init": np.resize(self.pattern.start, (1, size)),
            "weights": np.tile(np.eye(size).ravel(), (*gaps.shape, 1)),
        }

    def pool_layout(self, record: Any) -> PoolLayout:
        assert self.pool is not None
        intercepts = np.arange(record.coef.size).reshape(record.coef.shape)[
            :, :1
        ]  # they come first
        return PoolLayout(intercepts, population_shifts(intercepts, self.pool))
