"""The volatility of a fitted `SwitchingGARCH`: in the sample, and beyond it."""

from collections.abc import Iterator
from typing import Literal, Unpack

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regimes._typing import Floats, InferenceData
from pymc_regimes.inputs import require_choice, require_count
from pymc_regimes.likelihoods.garch.emission import GARCH
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit, share_out
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.output.coordinates import label
from pymc_regimes.posterior.states.probabilities import GIVEN
from pymc_regimes.trellis import Trellis

Kind = Literal["smoothed", "filtered", "predicted", "forecast"]
_GIVEN = GIVEN | {"forecast": "all the data"}


def _state_chances(trellis: Trellis, kind: str) -> Floats:
    if kind == "smoothed":
        return trellis.smooth()
    return np.exp(trellis.filter()[1]) if kind == "filtered" else trellis.predict()


def _ahead(
    trellis: Trellis, chances: Floats, variances: Floats, recursion: Floats, start: int
) -> Floats:
    """Give the expected variances from the step after the last return on."""
    from pymc_regimes.likelihoods.garch.ahead import expected_variances  # loads numba

    weights, layout, stop = trellis.without_end().weights, trellis.layout, len(chances)
    recursion, weights = [
        np.array(np.broadcast_to(x[:stop], (stop, *shape))[start:], order="C")
        for x, shape in ((recursion, (layout.n_regimes, 4)), (weights, weights.shape[1:]))
    ]
    firsts = chances[start].copy(), variances[start].copy()
    return expected_variances(*firsts, recursion, weights, layout.edges, layout.regimes)


def _each_draw(fit: Fit, emission: GARCH, kind: str) -> Iterator[Floats]:
    """Give each draw's volatilities, in the shape of the data."""
    inputs, layout, batch_shape = fit.process.inputs, fit.layout, fit.data.labels.shape[:-1]
    tensors = [emission.variances(inputs, fit.value, layout.n_regimes), emission.recursion(inputs)]
    seen = [np.flatnonzero(~np.isnan(y)) for y in fit.by_series(fit.data.values)]
    starts = [int(steps.max(initial=-1)) + 1 for steps in seen]
    passes = fit.each_draw(lambda _, trellis: (trellis, _state_chances(trellis, kind)))
    arrays = fit.draws.evaluate(fit.evaluator(tensors, layout.n_regimes))
    for found, (variances, recursion) in zip(passes, arrays, strict=True):
        own = fit.by_series(variances), share_out(recursion, 3, batch_shape), starts
        parts = []
        for (trellis, chances), h, rules, start in zip(found, *own, strict=True):
            parts.append(np.einsum("tk,tk->t", layout.by_regime(chances), h))
            if start < len(h) - 1:
                parts[-1][start:] = _ahead(trellis, chances, h, rules, start)
        yield np.sqrt(fit.padded(parts))


def read_steps(kind: str, steps: int | None) -> int:
    """Check ``kind``, and give the number of steps to forecast."""
    require_choice("kind", kind, list(_GIVEN))
    least = int(kind == "forecast")
    return least if steps is None else require_count("steps", steps, least)


def volatility_of(fit: SeriesFit, kind: str, per_draw: bool) -> xr.DataArray:
    """Do the work of `volatility` on a fit that has been read already."""
    if not (isinstance(fit, Fit) and isinstance(fit.emission, GARCH)):
        raise TypeError(
            f"{fit.name!r} is not a SwitchingGARCH. For any model, "
            'pr.one_step_forecasts(idata).summary()["sd"] gives the predicted volatility.'
        )
    labels, draws = fit.data.labels, _each_draw(fit, fit.emission, kind)
    if kind == "forecast":
        is_future, labels = labels.is_last(fit.steps), labels.tail(fit.steps)
        draws = (x[is_future].reshape(labels.shape) for x in draws)
    values, coords = fit.combine(draws, per_draw=per_draw), fit.draws.coords if per_draw else {}
    result = label(values, f"{kind}_volatility", labels, coords, {})
    return result.assign_attrs(kind=kind, conditioned_on=_GIVEN[kind])


def volatility(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    kind: Kind = "smoothed",
    steps: int | None = None,
    per_draw: bool = False,
    **new: Unpack[NewData],
) -> xr.DataArray:
    """Compute the standard deviation of each return of a `SwitchingGARCH`.

    At each draw it is the root of the regimes' variances, weighted by their probabilities. Beyond
    the last return it is the root of the expected variance, which is exact at every step.

    Parameters
    ----------
    kind : {"smoothed", "filtered", "predicted", "forecast"}
        Whether the probabilities are given all the data, the data up to each time, or the data
        before it. Only "predicted" was known in advance. "forecast" gives the future steps alone.
    steps : int, optional
        How many steps to go beyond the sample; by default one for a forecast, and otherwise none.

    Returns
    -------
    xarray.DataArray
        By time, after ``series`` if there are several, in the units of the returns.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.SwitchingGARCH(
    ...         "y", [[1.0]], mu=0, omega=0.1, alpha=0.1, beta=0.8, observed=[1.0, -4.0, 0.0]
    ...     )
    ...     (pr.volatility(steps=2) ** 2).values.round(2)
    array([1.  , 1.  , 2.5 , 2.1 , 1.99])
    """
    fit = read_fit(idata, model, var_name, read_steps(kind, steps), **new)
    return volatility_of(fit, kind, per_draw)
