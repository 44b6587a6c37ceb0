"""The factor model as a switching linear system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes import ops
from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.emission import LinearForm
from pymc_regimes.distributions.kim import KimEmission
from pymc_regimes.ops.kim import simulate_switching

_FIRST_VARIANCE = 4.0  # of the factor at the first row, over that of its shock


class FactorInputs(NamedTuple):
    """The emission's inputs, in their order.

    Attributes
    ----------
    mu, sigma, rho : of the factor, by regime; ``rho`` has a last axis of lags
    center, loading, own_sigma, own_rho : by column
    widths, shares : of the kinds of row: ordinary, and any outlying ones
    first_rows : those that a simulation takes as given
    """

    mu: Tensor
    sigma: Tensor
    rho: Tensor
    center: Tensor
    loading: Tensor
    own_sigma: Tensor
    own_rho: Tensor
    widths: Tensor
    shares: Tensor
    first_rows: Tensor


def _named(inputs: Sequence[Tensor]) -> FactorInputs:
    return FactorInputs(*inputs[: len(FactorInputs._fields)])


@dataclass(frozen=True)
class CommonFactor(KimEmission):
    """Each column less its own lags loads on the factor's, so the state holds those alone."""

    title: ClassVar[str] = "SwitchingFactor"  # type: ignore[misc]

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        x = _named(inputs)
        return f"factor {x.rho.type.shape[-1]} {self.lags} {x.widths.type.shape[0]}"

    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, tuple[Tensor, int]]:
        return {"mu": (inputs[0], 0)}

    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm:
        x, n_regimes = _named(inputs), self.n_regimes
        n_lags, n_kinds = x.rho.type.shape[-1], x.widths.type.shape[0]
        m = max(n_lags, self.lags + 1)
        top, regimes = np.eye(m, 1), np.arange(n_regimes).repeat(n_kinds)
        widths = pt.concatenate([x.widths] * n_regimes)[:, None, None]
        A = top * (x.rho @ np.eye(n_lags, m))[regimes, None] + np.eye(m, k=-1)
        c = top * x.mu[regimes, None, None] * widths
        Q = top * top.T * (x.sigma[regimes, None, None] * widths) ** 2
        C = x.loading[:, None] * (top.T - x.own_rho @ np.eye(self.lags, m, 1))
        d = (x.center * (1 - x.own_rho.sum(1)))[:, None]
        R = (x.own_sigma[:, None] * widths) ** 2
        mean = np.ones((m, 1)) * self._levels(x)[:, None, None]
        cov = _FIRST_VARIANCE * np.eye(m) * x.sigma[:, None, None] ** 2
        A = pt.specify_shape(A, (None, m, m))
        system = (pt.atleast_Nd(y, n=4) for y in (A, c, Q, C, d, R, mean, cov))
        log_shares = pt.log(pt.concatenate([x.shares] * n_regimes))
        own = x.own_rho if self.lags else None
        return LinearForm(*system)._replace(log_shares=log_shares, own=own)

    @staticmethod
    def _levels(x: FactorInputs) -> Tensor:
        return x.mu / (1 - x.rho.sum(-1))

    def own_moments(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Give each column's mean if a regime lasted, and the variance of its ordinary shock."""
        x = _named(inputs)
        means = x.center + x.loading * self._levels(x)[:, None]
        return [means, (x.loading * x.sigma[:, None]) ** 2 + x.own_sigma**2]

    def resize(self, inputs: Sequence[Tensor], shape: Sequence[Tensor], n_regimes: int) -> list:
        sizes = self.linear_form(inputs).A.type.shape[-1], self.size
        return [*_named(inputs), *(pm.Normal.dist(size=(*shape, n)) for n in sizes)]

    def simulate(self, inputs: Sequence[Tensor], regimes: Tensor, given: Any, noise: Any) -> Tensor:
        x, form = _named(inputs), self.linear_form(inputs)
        kinds = (pt.erfc(noise / np.sqrt(2))[..., None] / 2 > x.shares.cumsum()[:-1]).sum(-1)
        components = regimes * x.widths.type.shape[0] + kinds
        news = simulate_switching(form[:8], [components, regimes], inputs[-2:])
        if not self.lags:
            return news
        # Each column is then an autoregression, with a first axis of its own.
        given = pt.full_like(news, np.nan)[..., : self.lags, :].set(x.first_rows - x.center)
        news = news - form.d[0, 0, :, 0]
        lags = pt.broadcast_to(x.own_rho[:, None], (*tuple(news.mT.shape), self.lags))
        return ops.autoregress(given.mT, news.mT, lags).mT + x.center
