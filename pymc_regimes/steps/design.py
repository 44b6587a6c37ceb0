"""A linear predictor in the coordinates where its sampler is well conditioned."""

import numpy as np
import pymc as pm

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats
from pymc_regimes.blocks.base import Values
from pymc_regimes.blocks.linear import Linear
from pymc_regimes.blocks.regression import regressors


class Design:
    """The regressors, centred and multiplied by their prior scales.

    Whatever the predictors' units and levels, the prior precision of these *standard*
    coefficients is close to the identity, and has determinant one for every subset.

    Attributes
    ----------
    matrix : coefficient by time, with all series end to end
    offset : the prior mean of the intercept, which the standard coefficients leave out
    """

    def __init__(self, model: pm.Model, linear: Linear, observed: list[Floats]) -> None:
        table = None if linear.data is None else model[linear.data].get_value()
        parts = [regressors(y, table, linear.lags).reshape(linear.mean.size, -1) for y in observed]
        raw, is_seen = np.hstack(parts), ~np.isnan(np.concatenate([y.ravel() for y in observed]))
        is_complete = is_seen & ~np.isnan(raw).any(0)
        levels = raw[:, is_complete].mean(1) if is_complete.any() else np.zeros(len(raw))
        levels[0] = 0.0
        self.linear, self.offset = linear, linear.mean[0]
        self.matrix = np.nan_to_num((raw - levels[:, None]) * linear.scale[:, None])
        self._units = linear.scale, levels, self.offset
        uncentre = np.eye(len(raw))
        uncentre[0] -= levels * linear.scale / linear.scale[0]
        self.precision = uncentre.T @ uncentre
        self.centre = np.r_[0.0, (linear.mean / linear.scale)[1:]]
        self._slope_names = [f"slope on {name}" for name in linear.names[1:]]
        self._all = np.ones(len(raw), dtype=bool)
        self.columns = slice(1, 1 + len(linear.columns))
        self.log_odds = np.full(len(raw), np.inf)
        if linear.inclusion is not None:
            with np.errstate(divide="ignore"):
                self.log_odds[self.columns] = np.log(linear.inclusion / (1 - linear.inclusion))

    def included(self, values: Values) -> Bools:
        """Mark the coefficients that are in."""
        included = self._all.copy()
        if "included" in values:
            included[self.columns] = values["included"]
        return included

    def standard(self, values: Values) -> Floats:
        """Give the standard coefficients, one row per group, with zeros for those left out."""
        coefficients = values[self.linear.role].reshape(-1, self._all.size)
        return kernels.linear.standardise(coefficients, self.included(values), *self._units)

    def predict(self, values: Values) -> Floats:
        """Give the linear predictor less `offset`, group by time."""
        return kernels.linear.predict(self.standard(values), self.included(values), self.matrix)

    def store(self, values: Values, standard: Floats, included: Bools) -> None:
        """Write standard coefficients back in the user's units."""
        coefficients = kernels.linear.restore(standard, included, *self._units)
        values[self.linear.role] = coefficients.reshape(values[self.linear.role].shape)
        if "included" in values:
            values["included"] = included[self.columns].astype(np.int64)

    def keys(self, values: Values) -> tuple[Floats, dict[str, Floats]]:
        """Give each regime's level at the average predictors, and its slopes by name."""
        standard = self.standard(values)
        slopes = dict(zip(self._slope_names, standard.T[1:], strict=True))
        return standard[:, 0] * self.linear.scale[0], slopes
