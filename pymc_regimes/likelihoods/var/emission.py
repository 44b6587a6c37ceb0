"""The density and the simulation of a vector autoregression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks.matrices import whitening
from pymc_regimes.distributions.emission import Emission
from pymc_regimes.distributions.process import series_shape
from pymc_regimes.ops.kernel_op import KernelOp, flatten_batch, restore_batch
from pymc_regimes.trellis import Layout

_HALF_LOG_TWO_PI = np.log(2 * np.pi) / 2


class VectorAutoregress(KernelOp):
    kernel = "numerics.matrices.autoregress"
    gufunc_signature = "(n,t,d),(n,t,d),(n,t,d),(n,t),(k,d,q),(k,d,d)->(n,t,d)"
    integer_inputs = (3,)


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
        return ~(pt.isnan(value).any(-1) | pt.isnan(self._past(value)).any(-1))

    def _means(self, inputs: Sequence[Tensor], history: Tensor) -> Tensor:
        """(..., time, regime, variable), as far as they vary."""
        if not self.lags:
            return inputs[0]
        return inputs[0] + pt.tensordot(self.fill_gaps(self._past(history)), inputs[1], [-1, -1])

    def laws(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> list[Tensor]:
        means, cov = self._means(inputs, value), inputs[2]
        if layout.n_states != layout.n_regimes:
            means, cov = means[..., layout.regimes, :], cov[layout.regimes]
        return [pm.MvNormal.dist(means, cov, size=(*series_shape(value, self), layout.n_states))]

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Tensor | None = None
    ) -> Tensor:
        means = self._means(inputs, value if history is None else history)
        errors = self.fill_gaps(value)[..., None, :] - means
        errors = errors.reshape((-1, layout.n_regimes, self.size))
        inverse, log_det = whitening(inputs[2])
        squares = ((errors.swapaxes(0, 1) @ inverse.mT) ** 2).sum(-1).T
        table = log_det - squares / 2 - self.size * _HALF_LOG_TWO_PI
        if isinstance(value, Constant):
            is_seen = ~np.isnan(value.data).reshape(-1, self.size)
            if (rows := np.flatnonzero(is_seen.any(1) & ~is_seen.all(1))).size:
                patterns, which = np.unique(is_seen[rows], axis=0, return_inverse=True)
                table = table[rows].set(_marginal(errors[rows], inputs[2], patterns, which.ravel()))
        elif not self.lags:
            is_seen = ~pt.isnan(value).reshape((-1, self.size))
            table = _marginal(errors, inputs[2], is_seen, slice(None))
        table = table.reshape((*series_shape(value, self), layout.n_regimes))
        return table if layout.n_states == layout.n_regimes else table[..., layout.regimes]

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


def _marginal(errors: Tensor, cov: Tensor, patterns: Bools | Tensor, which: object) -> Tensor:
    """Give the log densities of what was seen of each row, which has one of the patterns."""
    is_seen, size = pt.as_tensor(patterns)[:, None], cov.type.shape[-1]
    # The rest become independent standard normals at zero, and are divided out again.
    masked = pt.switch(is_seen[..., None] & is_seen[..., None, :], cov, np.eye(size))
    inverse, log_det = whitening(pt.specify_shape(masked, (None, None, size, size)))
    standard = (inverse[which] * (errors * is_seen[which])[..., None, :]).sum(-1)
    return (log_det - is_seen.sum(-1) * _HALF_LOG_TWO_PI)[which] - (standard**2).sum(-1) / 2


def first_rows(values: Floats, lags: int) -> Floats:
    """Keep each series up to its first ``lags`` whole rows in succession, which are given."""
    is_whole = ~np.isnan(values).any(-1)
    runs = np.lib.stride_tricks.sliding_window_view(is_whole, lags, -1).all(-1)
    stops = runs.argmax(-1) + lags
    is_kept = np.arange(stops.max()) < stops[..., None]
    return np.where(is_kept[..., None], values[..., : stops.max(), :], np.nan)
