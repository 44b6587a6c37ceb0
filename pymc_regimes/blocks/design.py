"""What blocks with a linear predictor give their kernels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats
from pymc_regimes.blocks.contract import Block, Observed, Selection, Values
from pymc_regimes.blocks.linear import Linear


def regressors(y: Floats, table: Floats | None, lags: int) -> Floats:
    """Stack ones, the table's columns and the lags along a new first axis; NaN where unknown."""
    columns = [np.ones(y.shape)]
    if table is not None:
        columns += [np.broadcast_to(column, y.shape) for column in np.moveaxis(table, -1, 0)]
    for lag in range(1, lags + 1):
        columns.append(np.full(y.shape, np.nan))
        columns[-1][..., lag:] = y[..., :-lag]
    return np.stack(columns)


@dataclass(frozen=True, eq=False)
class LinearBlock(Block):
    """Its kernels find the coefficients in ``coef``, and a ``design`` for `numerics.linear`."""

    linear: Linear

    @property
    def features(self) -> list[str]:
        return ["mean", "log sigma", *self.linear.names[1:]]

    @property
    def selection(self) -> Selection | None:
        if (included := self.variables.get("included")) is None:
            return None
        name = included.removesuffix("_included")
        return Selection(name, included, f"{name}_coef", self.linear.columns)

    @property
    def work(self) -> int:
        return 2 * self.linear.mean.size

    def design(self, raw: Floats, is_seen: Any, values: Values) -> Any:
        """Centre regressors, coefficient by time, and multiply them by their prior scales.

        Whatever the predictors' units and levels, the prior precision of these *standard*
        coefficients is close to the identity, and has determinant one for every subset.
        """
        linear, is_complete = self.linear, is_seen & ~np.isnan(raw).any(0)
        levels = raw[:, is_complete].mean(1) if is_complete.any() else np.zeros(len(raw))
        levels[0] = 0.0
        uncentre = np.eye(len(raw))
        uncentre[0] -= (levels - linear.origin) * linear.scale / linear.scale[0]
        matrix = np.nan_to_num((raw - levels[:, None]) * linear.scale[:, None])
        return kernels.compiler.record.Record(
            matrix=np.ascontiguousarray(matrix),
            precision=uncentre.T @ uncentre,
            centre=np.r_[0.0, (linear.mean / linear.scale)[1:]],
            offset=float(linear.mean[0]),  # the height of a line whose standard intercept is zero
            mean=linear.mean,
            scale=linear.scale,
            levels=levels,
            origin=linear.origin + np.zeros(len(raw)),
            log_odds=linear.log_odds,
            included=values.get("included", np.empty(0)),
        )

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        [data], linear = series, self.linear
        raw = regressors(data.observed, linear.table(model), linear.lags)
        design = self.design(raw.reshape(len(raw), -1), ~np.isnan(data.observed.ravel()), values)
        return {"design": design, "coef": values[linear.role], "y": data.y.ravel() - design.offset}

    def in_use(self, values: Values) -> dict[str, Bools]:
        is_in = np.r_[1, values.get("included", np.ones(len(self.linear.columns)))] > 0
        return {self.linear.role: np.r_[is_in, np.ones(self.linear.lags, bool)]}

    def coefficients(self, draws: Values) -> Floats:
        """Give the draws of ``{name}_coef``, from those of the free variables by role."""
        return self._without_those_left_out(draws[self.linear.role], draws)

    def _without_those_left_out(self, coef: Floats, draws: Values) -> Floats:
        if "included" not in draws:
            return coef
        is_in = np.pad(draws["included"], [(0, 0), (1, self.linear.lags)], constant_values=1)
        return coef * np.expand_dims(is_in, tuple(range(1, coef.ndim - 1)))
