"""Autoregressions whose parameters switch with the regime."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes import ops
from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.assembly import make_dist, read_observed, register
from pymc_regimes.distributions.chain import as_chain, as_float_tensor
from pymc_regimes.distributions.emission import Emission, LinearForm, steps_from
from pymc_regimes.distributions.process import RegimeRV, series_shape
from pymc_regimes.inputs import Data, require_choice
from pymc_regimes.trellis import Layout


@dataclass(frozen=True)
class Autoregressive(Emission):
    """Normal observations around earlier ones; the inputs are mu, rho, sigma and initial."""

    lags: int = 0
    form: str = "mean"
    start: str = "conditional"
    title: str = "SwitchingAR"

    @property
    def memory(self) -> int:  # type: ignore[override]
        return self.lags if self.form == "mean" else 0

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return f"autoregression {self.lags} {self.form} {self.start}"

    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, tuple[Tensor, int]]:
        mu, rho, sigma = inputs[:3]
        by_series = rho[..., None, :, :] if rho.ndim > 2 else rho
        return {"mu": (mu, 0), "sigma": (sigma, 0), "rho": (by_series, 1)}

    def map_series(self, inputs: Sequence[Tensor], function: Callable[[Tensor], Tensor]) -> list:
        return [function(x) if x.ndim == 3 else x for x in inputs]

    def from_step(self, inputs: Sequence[Tensor], start: int) -> list | None:
        mu, rho, sigma, *others = inputs
        return [steps_from(mu, start, 1), rho, steps_from(sigma, start, 1), *others]

    def own_moments(self, inputs: Sequence[Tensor]) -> list[Tensor] | None:
        mu, _, sigma = inputs[:3]
        return [mu, sigma**2] if self.memory else None

    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm | None:
        if not self.lags:
            return None
        mu, sigma = (pt.atleast_1d(inputs[i])[..., None] for i in (0, 2))
        rho = pt.atleast_2d(inputs[1])[..., None, :, None, :]
        rho = pt.specify_shape(rho, (None,) * (rho.ndim - 1) + (self.lags,))
        c, d = (pt.zeros(1), mu) if self.form == "mean" else (mu, pt.zeros(1))
        return LinearForm.of_autoregression(c, rho, sigma[..., None] ** 2, d)

    def _lagged(self, x: Tensor, axis: int, before: Any = 0.0) -> Tensor:
        """Follow the time axis with one of lags 1 to p."""
        shape = list(x.shape)
        padding = pt.full((*shape[:axis], self.lags, *shape[axis + 1 :]), np.array(before, x.dtype))
        rows = pt.arange(shape[axis])[:, None] + np.arange(self.lags)[::-1]
        return pt.concatenate([padding, x], axis).take(rows, axis)

    def is_scored(self, value: Tensor) -> Tensor:
        is_seen = ~pt.isnan(value)
        if not self.lags:
            return is_seen
        return is_seen & self._lagged(is_seen, value.ndim - 1, self.start == "reduced").all(-1)

    def laws(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> list[Tensor]:
        mu, rho, sigma = inputs[:3]
        shape, n_regimes = series_shape(value, self), layout.n_regimes
        value = pt.switch(pt.isnan(value), 0.0, value)
        mean = _by_state(mu, layout)
        by_lag = _by_state(pt.atleast_2d(rho).mT, layout)
        if self.memory and n_regimes > 1:
            # One product picks, for every state, each lag's deviation from its regime's mean.
            deviations = self._lagged(value[..., None] - mu + np.zeros(n_regimes), value.ndim - 1)
            was_in = layout.history[:, 1:].T[:, None, :] == np.arange(n_regimes)[:, None]
            loadings = by_lag[..., None, :] * was_in.astype(np.float64)
            flat = (*tuple(loadings.shape)[:-3], self.lags * n_regimes, layout.n_states)
            mean = mean + deviations.reshape((*shape, flat[-2])) @ loadings.reshape(flat)
        elif self.lags:
            past = (value[..., None] - mu)[..., 0] if self.memory else value
            mean = mean + self._lagged(past, value.ndim - 1) @ by_lag
        return [self._law(inputs, mean, _by_state(sigma, layout), (*shape, layout.n_states))]

    def _law(self, inputs: Sequence[Tensor], mean: Tensor, sigma: Tensor, size: Any) -> Tensor:
        return pm.Normal.dist(mean, sigma, size=size)

    def simulate(
        self, inputs: Sequence[Tensor], regimes: Tensor, given: Tensor | None, noise: Tensor
    ) -> Tensor:
        mu, rho, sigma, initial = inputs[:4]
        if given is None:
            given = pt.full_like(noise, np.nan)
            given = given[..., : self.lags].set(initial[..., : noise.shape[-1]])
        mean, shocks = _along(mu, regimes), _along(sigma, regimes) * noise
        rho = pt.atleast_2d(rho)[..., None, :, :]
        by_lag = [_along(rho[..., lag], regimes) for lag in range(self.lags)]
        coefficients = pt.stack(by_lag or [pt.zeros_like(noise)], axis=-1)
        if self.form == "intercept":
            return ops.autoregress(given, mean + shocks, coefficients)
        draws = mean + ops.autoregress(given - mean, shocks, coefficients)
        return pt.switch(pt.isnan(given), draws, given)


@dataclass(frozen=True)
class StudentAutoregressive(Autoregressive):
    """The same with Student noise. A fifth input is nu, and `resize` adds the noise as a sixth."""

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return f"{super().fingerprint(inputs)} student"

    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm | None:
        form = super().linear_form(inputs)
        return form and form._replace(nu=inputs[4])

    def _law(self, inputs: Sequence[Tensor], mean: Tensor, sigma: Tensor, size: Any) -> Tensor:
        return pm.StudentT.dist(inputs[4], mu=mean, sigma=sigma, size=size)

    def resize(self, inputs: Sequence[Tensor], shape: Sequence[Tensor], n_regimes: int) -> list:
        return [*inputs[:5], pm.StudentT.dist(inputs[4], size=tuple(shape))]

    def simulate(
        self, inputs: Sequence[Tensor], regimes: Tensor, given: Tensor | None, noise: Tensor
    ) -> Tensor:
        return super().simulate(inputs, regimes, given, inputs[5])


def _by_state(x: Tensor, layout: Layout) -> Tensor:
    """Spread a last axis of regimes, if there is one, over the states."""
    if layout.n_states == layout.n_regimes or x.ndim == 0 or x.broadcastable[-1]:
        return x
    return x[..., layout.regimes]


def _along(x: Tensor, regimes: Tensor) -> Tensor:
    """Pick from a last axis of regimes, if there is one, along a path."""
    x = pt.atleast_1d(x)
    full = pt.broadcast_to(x, (*regimes.shape, x.shape[-1]))
    return (
        full[..., 0]
        if x.broadcastable[-1]
        else pt.take_along_axis(full, regimes[..., None], -1)[..., 0]
    )


def autoregressive_inputs(
    emission: Autoregressive, mu: Any, rho: Any, sigma: Any, initial: Any, observed: Any
) -> list[Tensor]:
    """Assemble the inputs, taking the first points from the data unless they are given."""
    lags = emission.lags
    if emission.start == "reduced" and initial is not None:
        raise ValueError('initial is for start="conditional"; a reduced start draws every point.')
    if initial is None and emission.start == "conditional" and observed is not None:
        values = observed.values if isinstance(observed, Data) else observed
        length = values.shape[-1] if isinstance(observed, Data) else shape_of(observed)[-1]
        if length <= lags:
            raise ValueError(
                f"observed has {length} points, but a conditional start with {lags} lags uses "
                f"the first {lags} as given. Supply more data, or use fewer lags."
            )
        initial = values[..., :lags]
    initial = pt.atleast_1d(
        as_float_tensor(np.full(lags, np.nan) if initial is None else initial, "initial")
    )
    if shape_of(initial)[-1] not in (None, lags):
        raise ValueError(f"initial has shape {shape_of(initial)}, but rho has {lags} lags.")
    return [as_float_tensor(mu, "mu"), rho, as_float_tensor(sigma, "sigma"), initial]


def _read_settings(rho: Any, form: str, start: str) -> tuple[Autoregressive, Tensor]:
    require_choice("form", form, ("mean", "intercept"))
    require_choice("start", start, ("conditional", "reduced"))
    rho = pt.atleast_1d(as_float_tensor(rho, "rho"))
    lags = shape_of(rho)[-1]
    if lags is None:
        raise ValueError("The number of lags in rho is unknown. State it with pt.specify_shape.")
    return Autoregressive(lags, form, start), rho


class SwitchingAR(pm.Distribution):
    r"""An autoregression whose mean or intercept switches with a hidden Markov chain.

    With ``form="mean"`` (Hamilton's model) and with ``form="intercept"``:

    .. math::

        y_t - \mu_{s_t} &= \sum_i \rho_{s_t,i} (y_{t-i} - \mu_{s_{t-i}})
            + \sigma_{s_t} \epsilon_t \\
        y_t &= \mu_{s_t} + \sum_i \rho_{s_t,i} y_{t-i} + \sigma_{s_t} \epsilon_t

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    mu, sigma : array or tensor
        Shared, or one per regime; they broadcast to ``(series, time, regime)``.
    rho : array or tensor
        Coefficients of lags 1 to p: ``(p,)`` if shared, ``(K, p)`` by regime, and
        ``(N, K, p)`` or ``(N, 1, p)`` by series.
    form : {"mean", "intercept"}
        The mean form has ``K ** (p + 1)`` hidden states, the intercept form ``K``.
    start : {"conditional", "reduced"}
        Whether the first p points are taken as given, or are modelled with every lag
        before the sample left out.
    initial : array or tensor, optional
        The first p points of each draw under a conditional start; by default those of
        ``observed``. With neither, they are drawn as under a reduced start.
    observed
        A gap is not summed out: the p points after it
        are taken as given, and a warning counts them.

    Examples
    --------
    >>> growth = pr.datasets.load("us_gnp")["growth"]
    >>> P = [[0.754673, 0.245327], [0.095915, 0.904085]]
    >>> rho = [0.013486, -0.057521, -0.246983, -0.212923]
    >>> hamilton = pr.SwitchingAR.dist(P, [-0.358811, 1.163516], rho, sigma=0.769005)
    >>> round(float(pm.logp(hamilton, growth.to_numpy()).eval()), 3)
    -181.263
    """

    rv_type = RegimeRV

    def __new__(
        cls,
        name: str,
        chain: Any,
        mu: Any,
        rho: Any,
        sigma: Any,
        *,
        form: Literal["mean", "intercept"] = "mean",
        start: Literal["conditional", "reduced"] = "conditional",
        initial: Any = None,
        observed: Any = None,
        known: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        chain = as_chain(chain)
        chain.require_fixed_count(cls.__name__)
        emission, rho = _read_settings(rho, form, start)
        observed = read_observed(observed, False, chain)
        inputs = autoregressive_inputs(emission, mu, rho, sigma, initial, observed)
        return register(name, chain, emission, inputs, observed=observed, known=known, **kwargs)

    @classmethod
    def dist(
        cls,
        chain: Any,
        mu: Any,
        rho: Any,
        sigma: Any,
        *,
        form: Literal["mean", "intercept"] = "mean",
        start: Literal["conditional", "reduced"] = "conditional",
        initial: Any = None,
        shape: Any = None,
        size: Any = None,
    ) -> Tensor:
        """Make an unnamed series; ``shape`` is ``(series, time)``, and ``size`` its series."""
        emission, rho = _read_settings(rho, form, start)
        inputs = autoregressive_inputs(emission, mu, rho, sigma, initial, None)
        return make_dist(as_chain(chain), emission, inputs, shape, size)
