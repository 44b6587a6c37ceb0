"""What the engine and the results need to know of a vector autoregression."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes._typing import Bools, Floats, Ints, Lags
from pymc_regimes.blocks.contract import Block, Kernels, Observed, Values
from pymc_regimes.blocks.linear import lag_fingerprint, table_values
from pymc_regimes.blocks.matrices import from_coordinates, to_coordinates
from pymc_regimes.blocks.sharing import tail_quantities
from pymc_regimes.blocks.specification import Parameter
from pymc_regimes.inputs import longest
from pymc_regimes.likelihoods.var.pooled import regressors
from pymc_regimes.likelihoods.var.prior import CompletedVARPrior

_MOST_CORRELATIONS_SHOWN = 15
_FURTHEST = 1e6  # in sds from zero; sums of squares then keep four digits


def _require_precision(rows: Floats) -> None:
    """Refuse a distant origin where the prior lets no intercept take it up."""
    varying = rows[np.ptp(rows, axis=1) > 0] if rows.shape[1] > 1 else np.empty((0, 1))
    if (abs(varying.mean(1)) > _FURTHEST * varying.std(1)).any():
        raise ValueError(
            "A column of observed or X lies over a million of its sds from zero. With a shared "
            "intercept or your own coef_scale, a VAR then loses its digits. Subtract its mean."
        )


@dataclass(frozen=True, eq=False)
class VARBlock(Block):
    """Its kernels hold the standard coefficients of the prior, and each covariance's factor.

    Attributes
    ----------
    names, predictors : of the equations, and of the coefficients in each
    data : the name of the model's data variable that holds ``X``, if there is one
    switches : by predictor
    has_partial_rows : whether some likelihood terms are for a part of their row
    """

    prior: CompletedVARPrior
    names: tuple[Any, ...]
    predictors: tuple[str, ...]
    data: str | None
    lags: Lags
    switches: Bools
    has_partial_rows: bool

    @property
    def packed(self) -> dict[str, Parameter]:
        return {
            "own_coef": Parameter("real", ("regime", "other", "predictor")),
            "shared_coef": Parameter("real", ("other", "predictor")),
            "pivots": Parameter("positive", ("regime", "other")),
            "ratios": Parameter("real", ("regime", "other")),
            "shared_pivots": Parameter("positive", ("other", "other")),
            "shared_ratios": Parameter("real", ("other", "other")),
            "nu": Parameter("positive", ("other",)),
        }

    @property
    def fingerprint(self) -> str:
        return f"switching {np.flatnonzero(self.switches).tolist()}{lag_fingerprint(self.lags)}"

    @property
    def _pairs(self) -> list[str]:
        return [f"corr[{a}, {b}]" for a, b in combinations(self.names, 2)]

    @property
    def _slopes(self) -> Ints:
        return np.flatnonzero(self.switches[1:]) + 1

    @cached_property
    def features(self) -> list[str]:
        own = [f"{what}[{name}]" for what in ("mean", "sigma") for name in self.names]
        slopes = [f"coef[{x}, {self.predictors[a]}]" for x in self.names for a in self._slopes]
        return ["mean", "log sigma", *own, *self._pairs, *slopes]

    @property
    def orders(self) -> list[str]:
        differ = ["mean"] * bool(self.switches.any()) + ["sigma"] * ("cov" in self.variables)
        own = [f"{what}[{name}]" for what in differ for name in self.names]
        is_shown = "cov" in self.variables and len(self._pairs) <= _MOST_CORRELATIONS_SHOWN
        return differ + own + self._pairs * is_shown

    @property
    def work(self) -> int:
        return (len(self.names) + len(self.predictors)) ** 2 // 4 + 2 * len(self.names)

    def quantities(self, draws: Values) -> Values:
        cov = draws["shared_cov"][:, None] if "shared_cov" in draws else draws.get("cov")
        if cov is None or len(self._pairs) > _MOST_CORRELATIONS_SHOWN:
            return tail_quantities(draws)
        sds, (a, b) = np.sqrt(cov.diagonal(0, -2, -1)), np.triu_indices(len(self.names), 1)
        correlations = cov[..., a, b] / sds[..., a] / sds[..., b]
        return dict(
            zip(self._pairs, np.moveaxis(correlations, -1, 0), strict=True)
        ) | tail_quantities(draws)

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.var import update

        found = Kernels.of(update, "describe", "log_prior", "draw_unused")
        is_conjugate = self.switches.all() and "cov" in self.variables and not self.has_partial_rows
        is_conjugate &= "nu" not in self.variables
        return replace(found, weigh_segments=update.weigh_segments) if is_conjugate else found

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        [data], prior, size = series, self.prior, len(self.names)
        table = table_values(model[self.data]) if self.data else None
        x = regressors(data.observed, table, self.lags)
        y = data.observed.reshape(-1, size)
        is_seen = ~np.isnan(y)
        lagged = regressors(data.observed, None, tuple(range(1, longest(self.lags) + 1)))
        is_scored = is_seen.any(1) & ~np.isnan(x).any(1) & ~np.isnan(lagged).any(1)
        partial = np.flatnonzero(is_scored & ~is_seen.all(1))
        partial = partial[np.lexsort(is_seen[partial].T)]
        basis, errors = prior.basis[np.argsort(~self.switches, kind="stable")], y - x @ prior.mean.T
        rows = np.nan_to_num(np.vstack([basis @ x.T, errors.T])).copy()
        _require_precision(rows[:, is_scored & is_seen.all(1)])
        nu = self.parameters["nu"].prior if "nu" in self.parameters else None
        masked = np.ma.masked_invalid(y)
        factor = {
            part: values[part if part in values else f"shared_{part}"]
            for part in ("pivots", "ratios")
        }
        return {
            **dict.fromkeys(values),
            **factor,
            "own": values.get("own_coef", np.empty((0, size, 0))),
            "shared": values.get("shared_coef", np.empty((size, 0))),
            "rows": rows,
            "y": np.where(is_scored, 0.0, np.nan),
            "partial": partial,
            "partial_rows": np.ascontiguousarray(errors[partial]),
            "sizes": is_seen.sum(1).astype(np.float64),
            "tail": values.get("nu", np.empty(0)),
            "tail_prior": np.array([nu.first, nu.second] if nu else [1.0, 1.0]),
            "df": prior.df,
            "scale": np.ascontiguousarray(prior.scale),
            "typical": np.linalg.cholesky(prior.typical).copy(),
            "mean": prior.mean,
            "basis": basis,
            "slopes": self._slopes,
            "levels": x[is_scored].sum(0) / max(int(is_scored.sum()), 1),
            "centres": masked.mean(0).filled(0),
            "spreads": np.where(sds := masked.std(0).filled(0), sds, 1.0),
        }

    @cached_property
    def _inverse_basis(self) -> Floats:
        return np.asarray(np.linalg.inv(self.prior.basis), np.float64)

    def pack(self, values: Values, P: Floats | None) -> Values:
        own, shared = values.get("coef", values.get("own_coef")), values.get("shared_coef")
        coef = np.empty((1 if own is None else len(own), *self.prior.mean.shape))
        for part, places in ((own, self.switches), (shared, ~self.switches)):
            coef[..., places] = 0.0 if part is None else part
        standard = (coef - self.prior.mean) @ self._inverse_basis
        packed = {} if own is None else {"own_coef": standard[..., self.switches]}
        packed |= {} if shared is None else {"shared_coef": standard[0][:, ~self.switches]}
        packed |= {"nu": np.reshape(values["nu"], 1)} if "nu" in values else {}
        prefix, size = "shared_" * ("shared_cov" in values), len(self.names)
        x = np.atleast_2d(to_coordinates(values[f"{prefix}cov"]))
        return packed | {f"{prefix}pivots": np.exp(x[:, :size]), f"{prefix}ratios": x[:, size:]}

    def unpack(self, values: Values, P: Floats | None) -> Values:
        coef, basis, switches = self.prior.mean, self.prior.basis, self.switches
        if "shared_coef" in values:
            coef = coef + values["shared_coef"] @ basis[~switches]
        found = {"shared_coef": coef[:, ~switches], "nu": np.squeeze(values.get("nu", np.nan))}
        if "own_coef" in values:
            own = (coef + values["own_coef"] @ basis[switches])[..., switches]
            found |= {"coef": own, "own_coef": own}
        prefix = "shared_" * ("shared_pivots" in values)
        x = np.hstack([np.log(values[f"{prefix}pivots"]), values[f"{prefix}ratios"]])
        found[f"{prefix}cov"] = from_coordinates(x[0] if prefix else x)
        return {role: found[role] for role in self.variables}

    def permute(self, values: Values, order: Ints, P: Floats | None) -> Values:
        return {
            role: x[order] if self.parameters[role].regime_axes else x for role, x in values.items()
        }
