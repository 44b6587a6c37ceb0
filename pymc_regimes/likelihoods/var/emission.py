"""The density and the simulation of a vector autoregression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.matrices import whitening
from pymc_regimes.distributions.emission import Emission, LinearForm
from pymc_regimes.distributions.process import series_shape
from pymc_regimes.ops.kernel_op import KernelOp, SeriesOp, flatten_batch, restore_batch
from pymc_regimes.posterior.fit.gaussian_rows import has_news_after_gap
from pymc_regimes.trellis import Layout

_HALF_LOG_TWO_PI = np.log(2 * np.pi) / 2
#: So many rows, from a gap on, inform the regimes while their lags are not whole.
LONGEST_RAGGED_RUN = 24


class VectorAutoregress(KernelOp):
    kernel = "numerics.matrices.autoregress"
    gufunc_signature = "(n,t,d),(n,t,d),(n,t,d),(n,t),(k,d,q),(k,d,d)->(n,t,d)"
    integer_inputs = (3,)


class RaggedDensities(SeriesOp):
    package, kernel = "pymc_regimes.likelihoods.var", "ragged.densities"
    gufunc_signature = "(n,t,d),(a,k,u,d),(b,k,m,m),(c,k,d,d),(e)->(n,k,t)"

    @property
    def constants(self) -> tuple[Any, ...]:
        return (LONGEST_RAGGED_RUN,)


@dataclass(frozen=True)
class VectorAutoregressive(Emission):
    """Normal vectors around earlier ones.

    The inputs are the levels (..., regime, variable), the slopes (regime, variable, lagged
    variable), the covariances, and the first rows of a draw. `resize` adds the noise.
    """

    size: int
    lags: int = 0
    title: str = "SwitchingVAR"
    event_ndim: ClassVar[int] = 1  # type: ignore[misc]

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return f"vector autoregression {self.lags}"

    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, tuple[Tensor, int]]:
        return {"mu": (inputs[0], 1), "slopes": (inputs[1], 2), "cov": (inputs[2], 2)}

    def event_shape(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return (pt.constant(self.size, dtype="int64"),)

    def _past(self, value: Tensor) -> Tensor:
        """Put lags 1 to p side by side, with NaN before the start."""
        before = pt.full((*tuple(value.shape)[:-2], self.lags, self.size), np.nan)
        padded = pt.concatenate([before, value.astype("float64")], -2)
        lags = range(1, self.lags + 1)
        return pt.concatenate([padded[..., self.lags - lag : -lag, :] for lag in lags], -1)

    def is_scored(self, value: Tensor) -> Tensor:
        if not self.lags:
            return super().is_scored(value)
        return super().is_scored(value) & ~pt.isnan(self._past(value)).any(-1)

    def _means(self, inputs: Sequence[Tensor], history: Tensor) -> Tensor:
        """(..., time, regime, variable), as far as they vary."""
        if not self.lags:
            return inputs[0]
        return inputs[0] + pt.tensordot(self.fill_gaps(self._past(history)), inputs[1], [-1, -1])

    def laws(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> list[Tensor]:
        means, cov = self._means(inputs, value), inputs[2]
        if layout.n_states != layout.n_regimes:
            means, cov = means[..., layout.regimes, :], cov[layout.regimes]
        return [self._law(inputs, means, cov, (*series_shape(value, self), layout.n_states))]

    def _law(self, inputs: Sequence[Tensor], means: Tensor, cov: Tensor, size: Any) -> Tensor:
        return pm.MvNormal.dist(means, cov, size=size)

    def _log_spherical(self, inputs: Sequence[Tensor], squares: Tensor, size: Any) -> Tensor:
        """Give the standard law's log density, from the squared lengths of so many values."""
        return -squares / 2 - size * _HALF_LOG_TWO_PI

    def _errors(self, inputs: Sequence[Tensor], value: Tensor, history: Tensor) -> Tensor:
        """(row, regime, variable), with all series end to end."""
        errors = self.fill_gaps(value)[..., None, :] - self._means(inputs, history)
        return errors.reshape((-1, inputs[2].type.shape[0], self.size))

    def _of_whole_rows(self, inputs: Sequence[Tensor], errors: Tensor) -> Tensor:
        inverse, log_det = whitening(inputs[2])
        squares = ((errors.swapaxes(0, 1) @ inverse.mT) ** 2).sum(-1).T
        return log_det + self._log_spherical(inputs, squares, self.size)

    def _marginal(
        self, inputs: Sequence[Tensor], errors: Tensor, patterns: Any, which: Any
    ) -> Tensor:
        """Give the log densities of what was seen of each row, which has one of the patterns."""
        is_seen, size = pt.as_tensor(patterns)[:, None], self.size
        # The rest become independent standard normals at zero, and are left out of the count.
        masked = pt.switch(is_seen[..., None] & is_seen[..., None, :], inputs[2], np.eye(size))
        inverse, log_det = whitening(pt.specify_shape(masked, (None, None, size, size)))
        standard = (inverse[which] * (errors * is_seen[which])[..., None, :]).sum(-1)
        squares, sizes = (standard**2).sum(-1), is_seen.sum(-1)[which]
        return log_det[which] + self._log_spherical(inputs, squares, sizes)

    def _by_state(self, table: Tensor, value: Tensor, layout: Layout) -> Tensor:
        table = table.reshape((*series_shape(value, self), layout.n_regimes))
        return table if layout.n_states == layout.n_regimes else table[..., layout.regimes]

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Tensor | None = None
    ) -> Tensor:
        errors = self._errors(inputs, value, value if history is None else history)
        if not isinstance(value, Constant):
            is_seen = ~pt.isnan(value).reshape((-1, self.size))
            return self._by_state(
                self._marginal(inputs, errors, is_seen, slice(None)), value, layout
            )
        table, is_seen = (
            self._of_whole_rows(inputs, errors),
            ~np.isnan(value.data).reshape(-1, self.size),
        )
        if (rows := np.flatnonzero(is_seen.any(1) & ~is_seen.all(1))).size:
            patterns, which = np.unique(is_seen[rows], axis=0, return_inverse=True)
            table = table[rows].set(self._marginal(inputs, errors[rows], patterns, which.ravel()))
        return self._by_state(table, value, layout)

    @property
    def reach(self) -> int:
        return self.lags and self.lags + LONGEST_RAGGED_RUN

    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm:
        slopes = pt.specify_shape(inputs[1], (None, self.size, self.size * self.lags))
        return LinearForm.of_autoregression(inputs[0], slopes, inputs[2], pt.zeros(self.size))

    def full_table(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> Tensor | None:
        if not self.lags or (isinstance(value, Constant) and not has_news_after_gap(value.data)):
            return None
        form, batch = self.linear_form(inputs), tuple(value.shape)[:-2]
        levels = pt.atleast_Nd(inputs[0], n=3).swapaxes(-2, -3)
        nu = pt.as_tensor(np.inf if form.nu is None else form.nu)
        arrays = (value, 2), (levels, 3), (form.A[0], 3), (inputs[2], 3), (nu, 0)
        ragged = RaggedDensities()(*(flatten_batch(*x, batch) for x in arrays)).mT
        is_whole = ~(pt.isnan(value).any(-1) | pt.isnan(self._past(value)).any(-1)).reshape((-1, 1))
        whole = self._of_whole_rows(inputs, self._errors(inputs, value, value))
        return self._by_state(
            pt.switch(is_whole, whole, ragged.reshape(whole.shape)), value, layout
        )

    def resize(self, inputs: Sequence[Tensor], shape: Sequence[Tensor], n_regimes: int) -> list:
        return [*inputs[:4], pm.Normal.dist(size=(*shape, self.size))]

    def simulate(
        self, inputs: Sequence[Tensor], regimes: Tensor, given: Tensor | None, noise: Tensor
    ) -> Tensor:
        levels, slopes, cov, initial, noise = inputs
        if given is None:
            given = pt.full_like(noise, np.nan)
            given = given[..., : initial.shape[-2], :].set(initial[..., : noise.shape[-2], :])
        is_in = pt.eq(regimes[..., None], np.arange(cov.type.shape[0]))
        levels, batch = (levels * is_in[..., None]).sum(-2), tuple(regimes.shape)[:-1]
        rows = [flatten_batch(x, 2, batch) for x in (given, levels, noise)]
        path, roots = flatten_batch(regimes, 1, batch), pt.linalg.cholesky(cov)
        return restore_batch(VectorAutoregress()(*rows, path, slopes, roots), batch)


@dataclass(frozen=True)
class StudentVectorAutoregressive(VectorAutoregressive):
    """The same with Student noise, whose degrees of freedom follow the first rows."""

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return f"{super().fingerprint(inputs)} student"

    def _law(self, inputs: Sequence[Tensor], means: Tensor, cov: Tensor, size: Any) -> Tensor:
        return pm.MvStudentT.dist(inputs[4], mu=means, scale=cov, size=size)

    def _log_spherical(self, inputs: Sequence[Tensor], squares: Tensor, size: Any) -> Tensor:
        nu = inputs[4].astype("float64")
        peak = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size * pt.log(nu * np.pi) / 2
        return peak - (nu + size) * pt.log1p(squares / nu) / 2

    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm:
        return super().linear_form(inputs)._replace(nu=inputs[4])

    def resize(self, inputs: Sequence[Tensor], shape: Sequence[Tensor], n_regimes: int) -> list:
        noise = super().resize(inputs, shape, n_regimes)[4]
        return [*inputs[:5], noise, pm.Gamma.dist(inputs[4] / 2, inputs[4] / 2, size=tuple(shape))]

    def simulate(
        self, inputs: Sequence[Tensor], regimes: Tensor, given: Tensor | None, noise: Tensor
    ) -> Tensor:
        shocks = inputs[5] / pt.sqrt(inputs[6])[..., None]
        return super().simulate([*inputs[:4], shocks], regimes, given, noise)


def first_rows(values: Floats, lags: int) -> Floats:
    """Keep each series up to its first ``lags`` whole rows in succession, which are given."""
    is_whole = ~np.isnan(values).any(-1)
    runs = np.lib.stride_tricks.sliding_window_view(is_whole, lags, -1).all(-1)
    stops = runs.argmax(-1) + lags
    is_kept = np.arange(stops.max()) < stops[..., None]
    return np.where(is_kept[..., None], values[..., : stops.max(), :], np.nan)
