"""The blocks of `SwitchingRegression` besides the general one: the conjugate, and Hamilton's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes.blocks.contract import Kernels, Observed, Values
from pymc_regimes.blocks.design import LinearBlock
from pymc_regimes.blocks.glm.normal import RegressionBlock


@dataclass(frozen=True, eq=False)
class ConjugateBlock(LinearBlock):
    """Everything switches and the noise is normal, so a regime's parameters integrate out."""

    variance: tuple[float, float]

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.regression import conjugate

        return Kernels.of(conjugate, "describe", "weigh_segments")

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        (a, b), y = map(float, self.variance), series[0].y.ravel()
        fields, seen = super().fields(model, series, values), y[~np.isnan(y)]
        if seen.size:  # sums of squares about a distant prior mean would lose the noise
            fields["design"].offset[()] = np.median(seen)
        return fields | {"y": y - fields["design"].offset, "a": a, "b": b}


@dataclass(frozen=True, eq=False)
class HamiltonBlock(RegressionBlock):
    """Its lags act on deviations, so they tie the regimes together and leave the means alone."""

    @property
    def is_joint(self) -> bool:
        return True

    @property
    def orders(self) -> list[str]:
        means_differ = self.switches[: -len(self.linear.lags)].any()
        return super().orders[0 if means_differ or not self.switches.any() else 1 :]

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.regression import hamilton

        return replace(super().kernels(), tabulate=hamilton.tabulate, update=hamilton.update)

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        fields = super().fields(model, series, values)
        fields["levels"][-len(self.linear.lags) :] = 0.0
        return fields
