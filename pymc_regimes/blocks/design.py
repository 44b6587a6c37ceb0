"""What blocks with a linear predictor give their kernels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Lags
from pymc_regimes.blocks.contract import Block, Observed, Selection, Values
from pymc_regimes.blocks.linear import Linear, lag_fingerprint


def regressors(y: Floats, table: Floats | None, lags: Lags) -> Floats:
    """Stack ones, the table's columns and the lags along a new first axis; NaN where unknown."""
    columns = [np.ones(y.shape)]
    if table is not None:
        columns += [np.broadcast_to(column, y.shape) for column in np.moveaxis(table, -1, 0)]
    for lag in lags:
        columns.append(np.full(y.shape, np.nan))
        columns[-1][..., lag:] = y[..., :-lag]
    return np.stack(columns)


@dataclass(frozen=True, eq=False)
class LinearBlock(Block):
    """A block with a linear predictor. Its kernels hold each line's height at the origin."""

    linear: Linear = field(kw_only=False)

    @property
    def features(self) -> list[str]:
        return ["mean", "log sigma", *map(self.labelled, self.linear.names[1:])]

    @property
    def is_exchangeable(self) -> bool:
        return self.linear.by_regime is None and super().is_exchangeable

    @property
    def selection(self) -> Selection | None:
        if self.linear.inclusion is None:
            return None
        included, columns = self.variables["included"], self.linear.choices
        return Selection(self.name, included, f"{self.name}_coef", columns)

    @property
    def fingerprint(self) -> str:
        return lag_fingerprint(self.linear.lags) + super().fingerprint

    @property
    def work(self) -> int:
        return 2 * self.linear.mean.size

    def rows(self, model: pm.Model, data: Observed) -> Floats:
        """Give the regressors less the origin, coefficient by time, with all series end to end."""
        linear = self.linear
        raw = regressors(data.observed, linear.table(model), linear.lags)
        return raw.reshape(len(raw), -1) - np.reshape(linear.origin, (-1, 1))

    def design(self, raw: Floats, is_seen: Any, values: Values) -> Any:
        """Centre regressors, coefficient by time, and multiply them by their prior scales.

        This is the record that `numerics.linear` takes.
        Whatever the predictors' units and levels, the prior precision of these *standard*
        coefficients is close to the identity, and has determinant one for every subset.
        """
        linear, is_complete = self.linear, is_seen & ~np.isnan(raw).any(0)
        levels = raw[:, is_complete].mean(1) if is_complete.any() else np.zeros(len(raw))
        levels[0] = 0.0
        uncentre = np.eye(len(raw))
        uncentre[0] -= levels * linear.scale / linear.scale[0]
        matrix = np.nan_to_num((raw - levels[:, None]) * linear.scale[:, None])
        return kernels.compiler.record.Record(
            matrix=np.ascontiguousarray(matrix),
            precision=uncentre.T @ uncentre,
            centre=np.r_[0.0, (linear.mean / linear.scale)[1:]],
            offset=float(linear.mean[0]),  # the height of a line whose standard intercept is zero
            mean=linear.mean,
            scale=linear.scale,
            levels=levels,
            flags=linear.flags,
            log_odds=linear.log_odds,
            included=values.get("included", np.empty(0)),
        )

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        [data] = series
        design = self.design(self.rows(model, data), ~np.isnan(data.observed.ravel()), values)
        coef = values[self.linear.role]
        return {"design": design, "coef": coef, "y": data.y.ravel() - design.offset}

    def pack(self, values: Values, P: Floats | None) -> Values:
        return self._moved(values, self.linear.origin)

    def unpack(self, values: Values, P: Floats | None) -> Values:
        return self._moved(values, -self.linear.origin)

    def _moved(self, values: Values, origin: Any) -> Values:
        """Turn the intercepts into the lines' heights at other predictors."""
        if self.linear.switches is not None or not np.any(origin):
            return values
        coef = values[self.linear.role].copy()
        coef[..., 0] += coef @ origin
        return values | {self.linear.role: coef}

    def coefficients(self, draws: Values) -> Floats:
        """Give the draws of ``{name}_coef``, from those of the free variables by role."""
        linear = self.linear
        if linear.switches is None:
            return self._without_those_left_out(draws[linear.role], draws)
        # Shared ones have one regime.
        parts = [draws[x].reshape(len(draws[x]), -1, y.size) for x, y in linear.parts.items()]
        coef = np.empty((len(parts[0]), max(x.shape[1] for x in parts), linear.mean.size))
        for terms, x in zip(linear.parts.values(), parts, strict=True):
            coef[..., terms] = x
        coef = self._without_those_left_out(coef, draws)
        coef[..., 0] -= (coef * linear.origin).sum(-1)
        return coef

    def slopes(self, draws: Values) -> Values:
        has_slopes = self.linear.names[1:] and len(draws) == len(self.variables)
        return self.by_name(self.coefficients(draws)) if has_slopes else {}

    def by_name(self, coef: Floats) -> Values:
        """Take draws of ``{name}_coef``, or of each series', apart by predictor."""
        names = self.linear.names
        return dict(zip(names, np.moveaxis(coef, -1, 0), strict=True)) if names[1:] else {}

    def _without_those_left_out(self, coef: Floats, draws: Values) -> Floats:
        if self.linear.inclusion is None:
            return coef
        is_in = np.where(self.linear.flags < 0, 1, draws["included"][:, self.linear.flags])
        return coef * np.expand_dims(is_in, tuple(range(1, coef.ndim - 1)))
