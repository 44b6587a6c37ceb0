"""Plots of what a model says about tails: quantile curves and the memory of squares."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regimes._typing import InferenceData
from pymc_regimes.distributions.process import RegimeRV
from pymc_regimes.inputs import require_between
from pymc_regimes.likelihoods.mixture.moments import implied_moments
from pymc_regimes.plots.style import (
    INK,
    annotate,
    band,
    colour,
    legend,
    literal,
    make_axes,
    one_series,
    whole_ticks,
)
from pymc_regimes.posterior.checking.residuals import sample_autocorrelation
from pymc_regimes.posterior.fit.opening import open_regimes
from pymc_regimes.posterior.fit.reading import find_fit


def plot_quantiles(curves: Any, *, series: Any = None, ax: Any = None) -> Any:
    """Plot fitted quantile curves, with their bands, over the data.

    Parameters
    ----------
    curves : xarray.Dataset, or a list of them
        From `quantile_curve`, one for each ``tau``.
    series : label, optional
        Which series, if there are several.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> rate = pr.datasets.load("us_real_interest")["real_rate"]
    >>> with pm.Model():
    ...     y = pr.SwitchingQuantile("rate", pr.BreakChain("era", 2), 0.9, observed=rate)
    ...     idata = pm.sample(200, cores=1, progressbar=False, random_seed=1)
    ...     ax = pr.plot_quantiles(pr.quantile_curve(idata))
    """
    curves = sorted(
        [curves] if isinstance(curves, xr.Dataset) else curves, key=lambda x: x.attrs["tau"]
    )
    [ax], entries = make_axes(ax), []
    ax.plot(*one_series(curves[0]["observed"], series), ".", color=INK, markersize=3)
    for i, curve in enumerate(curves):
        times, (mean, lower, upper) = one_series(
            curve[["mean", "lower", "upper"]].to_dataarray(), series
        )
        ax.fill_between(times, lower, upper, color=colour(i), alpha=0.25, linewidth=0)
        entries.append((*ax.plot(times, mean, color=colour(i)), f"tau = {curve.attrs['tau']:g}"))
    ax.set_ylabel(literal(curves[0].attrs["name"]))
    annotate(ax, mean, entries)
    return ax


def plot_autocorrelation(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    lags: int = 50,
    prob: float = 0.9,
    ax: Any = None,
) -> Any:
    """Plot the implied against the sample autocorrelation, of the series and of its square.

    Parameters
    ----------
    idata, model, var_name, lags
        As for `implied_moments`.
    prob : float
        The probability within the band, which is for the parameters' uncertainty alone.
    ax : pair of Axes, optional

    Returns
    -------
    numpy.ndarray of Axes

    Examples
    --------
    >>> changes = pr.datasets.load("us_treasury_monthly")["tcm1y"].diff()
    >>> with pm.Model():
    ...     emission = pm.Normal.dist(0, [0.2, 0.9])
    ...     y = pr.HiddenMarkov("y", [[0.98, 0.02], [0.07, 0.93]], emission, observed=changes)
    ...     axes = pr.plot_autocorrelation(lags=24)
    """
    require_between("prob", prob, 0, 1)
    implied = implied_moments(idata, model=model, var_name=var_name, lags=lags, per_draw=True)
    values = open_regimes(*find_fit(idata, model, var_name, RegimeRV)).data.values
    axes, steps = make_axes(ax, (2.9,), columns=2), np.arange(1, lags + 1)
    for power, (one, title) in enumerate(zip(axes, ("series", "squares"), strict=True), start=1):
        draws = implied["autocorrelation"].sel(power=power, lag=steps).to_numpy()
        in_sample = sample_autocorrelation(values**power, steps.size)
        [dots] = one.plot(steps, in_sample, ".", color=INK, markersize=4)
        line = band(one, steps, draws, prob, colour(0))
        one.axhline(0, color=INK, linewidth=0.5)
        one.set(xlabel="lag", ylabel=f"autocorrelation of the {title}")
        whole_ticks(one.xaxis)
    legend(axes[-1], [(dots, "sample"), (line, "implied")])
    return np.array(axes)
