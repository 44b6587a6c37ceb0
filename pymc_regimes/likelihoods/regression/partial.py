"""The variables of a regression with shared coefficients, Student tails or Hamilton's form."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.contract import Kernels, Observed, Values
from pymc_regimes.blocks.design import LinearBlock, regressors
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.sharing import noise_fields, tail_quantities

_ROLES = {"own_coef": True, "shared_coef": False}  # and whether their coefficients switch


@dataclass(frozen=True, eq=False)
class PartialBlock(LinearBlock):
    """Its free intercept is the line's height at the origin of the prior.

    Attributes
    ----------
    switches : by coefficient
    unit : stands for sigma in the prior of shared coefficients; zero if sigma is shared too
    """

    variance: tuple[float, float]
    nu: tuple[float, float]
    switches: Bools
    unit: float
    is_mean_form: bool
    regime_axes: ClassVar = {"own_coef": (0,), "sigma": (0,)}

    @property
    def fingerprint(self) -> str:
        return f"switching {np.flatnonzero(self.switches).tolist()}"

    @property
    def orders(self) -> list[str]:
        differs = self.switches[: 1 + len(self.linear.columns) if self.is_mean_form else None].any()
        flags = [differs, "sigma" in self.variables, *self.switches[1:]]
        return [name for name, flag in zip(super().orders, flags, strict=True) if flag]

    @property
    def work(self) -> int:
        return 3 * super().work + 20 * ("nu" in self.variables)

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.regression import partial_update

        return Kernels.of(partial_update)

    def quantities(self, draws: Values) -> Values:
        return tail_quantities(draws)

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        [data], linear, switches = series, self.linear, self.switches
        rows = regressors(data.observed, linear.table(model), linear.lags).reshape(
            switches.size, -1
        )
        rows = np.nan_to_num(rows - np.reshape(linear.origin, (-1, 1)))
        n_static, is_scored = len(rows) - linear.lags * self.is_mean_form, ~np.isnan(data.y.ravel())
        levels = (
            rows[:, is_scored].sum(1) / max(is_scored.sum(), 1) * (np.arange(len(rows)) < n_static)
        )
        return noise_fields(values, self.nu) | {
            **dict.fromkeys(_ROLES),
            "own": values.get("own_coef", np.empty((0, 0))),
            "shared": values.get("shared_coef", np.empty(0)),
            "included": values.get("included", np.empty(0)),
            "switches": switches.astype(np.int64),
            "places": np.where(switches, switches.cumsum(), (~switches).cumsum()) - 1,
            "rows": np.ascontiguousarray(rows),
            "levels": np.r_[1.0, levels[1:]],
            "n_static": n_static,
            "mean": linear.mean,
            "scale": linear.scale,
            "log_odds": linear.log_odds,
            "unit": float(self.unit),
            **dict(zip("ab", map(float, self.variance), strict=True)),
        }

    def in_use(self, values: Values) -> dict[str, Bools]:
        [is_in] = super().in_use(values).values()
        return {
            role: is_in[self.switches == flag] for role, flag in _ROLES.items() if role in values
        }

    def coefficients(self, draws: Values) -> Floats:
        parts = {flag: draws[role] for role, flag in _ROLES.items() if role in draws}
        n_regimes = parts[True].shape[1] if True in parts else 1
        coef = np.empty((len(next(iter(draws.values()))), n_regimes, self.switches.size))
        for flag, x in parts.items():
            coef[..., self.switches == flag] = x.reshape(len(x), -1, x.shape[-1])
        coef = self._without_those_left_out(coef, draws)
        coef[..., 0] -= (coef * self.linear.origin).sum(-1)
        return coef


def add_coefficients(
    builder: LikelihoodBuilder,
    linear: lin.Linear,
    switches: Bools,
    start: Floats,
    sigma: Tensor,
    unit: float,
) -> Tensor:
    """Add the free coefficients of both kinds, and from them ``{name}_coef``."""
    coef, names = pt.zeros(start.shape), np.array(linear.names, object)
    for role, flag in _ROLES.items():
        if (places := np.flatnonzero(switches == flag)).size:
            dims = [builder.dim] * flag
            dims.append(builder.coordinate(role.replace("coef", "predictor"), names[places]))
            sds = linear.scale[places] * (sigma[:, None] if flag else unit or sigma[0])
            own = start[:, places] if flag else start.mean(0)[places]
            prior = pm.Normal.dist(linear.mean[places], sds, shape=own.shape)
            coef = coef[:, places].set(builder.free(role, prior, own, dims))
    coef = lin.add_selection(builder, linear, coef)
    coef = coef[:, 0].inc(-coef @ np.broadcast_to(linear.origin, len(names)))
    return builder.derived("coef", coef, (builder.dim, builder.coordinate("predictor", names)))
