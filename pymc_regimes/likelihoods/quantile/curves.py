"""Fitted quantile curves, and intervals that allow for the likelihood being only a working one."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy
import xarray as xr
from pymc.util import RandomState, get_random_generator

from pymc_regimes._typing import Floats, InferenceData
from pymc_regimes.blocks.design import regressors
from pymc_regimes.inputs import require_between
from pymc_regimes.likelihoods.quantile.model import Quantile, QuantileBlock
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit


def _read(
    idata: InferenceData | None, model: pm.Model | None, var_name: str | None, prob: float
) -> Fit:
    require_between("prob", prob, 0, 1)
    fit = read_regimes(idata, model, var_name)
    if not isinstance(fit.emission, Quantile):
        raise ValueError(f"{fit.name!r} is neither a SwitchingQuantile nor a DynamicQuantile.")
    return fit


def _sandwich(fit: Fit) -> tuple[Any, Floats, Floats, Floats, Floats]:
    """Give the block, the design, and the coefficients' mean and two covariances."""
    block: Any = fit.structure.blocks[1]
    if (
        not isinstance(block, QuantileBlock)
        or fit.n_regimes > 1
        or len(fit.draws) < 10
        or block.pool
    ):
        raise ValueError(
            "The sandwich correction needs posterior draws of a SwitchingQuantile with one regime "
            "and no by_series."
        )
    own = {role: fit.draws.values[name] for role, name in block.variables.items()}
    draws = block.coefficients(own)[:, 0]
    scale = block.fixed_scale or float(own["scale" if "scale" in own else "shared_scale"].mean())
    design = np.moveaxis(regressors(fit.data.values, block.linear.table(fit.model), ()), 0, -1)
    posterior, rows = np.atleast_2d(np.cov(draws.T)), design[fit.is_scored]
    corrected = block.tau * (1 - block.tau) / scale**2 * (rows @ posterior).T @ (rows @ posterior)
    return block, design, draws.mean(0), posterior, corrected


def sandwich_intervals(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    prob: float = 0.9,
) -> pd.DataFrame:
    """Give intervals for a one-regime quantile regression that hold whatever the errors' shape.

    This is the correction of Yang, Wang and He (2016). It is a large-sample result for
    independent errors, and needs some tens of points beyond the quantile; for fewer, see
    `extreme_quantile`.

    Parameters
    ----------
    prob : float

    Returns
    -------
    pandas.DataFrame
        By predictor: ``mean``, the uncorrected ``posterior_sd``, the corrected ``sd``, and
        the interval ``lower`` to ``upper``.

    Examples
    --------
    >>> data = pr.datasets.load("fedfunds")
    >>> X, rate = data["inflation"], data["fedfunds"]
    >>> with pm.Model():
    ...     y = pr.SwitchingQuantile("y", [[1.0]], 0.75, X, observed=rate)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     pr.sandwich_intervals(idata).index.tolist()
    ['intercept', 'inflation']
    """
    block, _, mean, posterior, corrected = _sandwich(_read(idata, model, var_name, prob))
    sd = np.sqrt(corrected.diagonal())
    half = scipy.special.ndtri((1 + prob) / 2) * sd
    columns = {"mean": mean, "posterior_sd": np.sqrt(posterior.diagonal()), "sd": sd}
    index = pd.Index(block.linear.names, name="predictor")
    return pd.DataFrame(columns | {"lower": mean - half, "upper": mean + half}, index)


def quantile_curve(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    prob: float = 0.9,
    sandwich: bool = False,
    random_seed: RandomState = 0,
) -> xr.Dataset:
    """Compute the fitted quantile at each time, with a band.

    It is the quantile of the regime in force, given all the data: a description of the
    sample, and not a forecast.

    Parameters
    ----------
    prob : float
        The probability within the band, at each time by itself.
    sandwich : bool
        Correct the band as `sandwich_intervals` does.
    random_seed : int or numpy.random.Generator
        For the paths of regimes behind the band.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``lower``, ``upper`` and ``observed`` by time, with ``attrs["tau"]``.

    Examples
    --------
    >>> rate = pr.datasets.load("us_real_interest")["real_rate"]
    >>> with pm.Model():
    ...     y = pr.SwitchingQuantile("rate", pr.BreakChain("era", 2), 0.9, observed=rate)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     curve = pr.quantile_curve(idata)
    >>> bool(0.8 < (curve["observed"] < curve["mean"]).mean() < 0.97)
    True
    """
    fit, rng = _read(idata, model, var_name, prob), get_random_generator(random_seed, copy=False)
    if sandwich:
        _, design, coef, _, corrected = _sandwich(fit)
        mean, sd = design @ coef, np.sqrt((design @ corrected * design).sum(-1))
        half = scipy.special.ndtri((1 + prob) / 2) * sd
        lower, upper = mean - half, mean + half
    else:
        [law] = fit.process.inputs
        evaluate = fit.evaluator([law.owner.op.dist_params(law.owner)[-1]])
        fit.draws.spread(None)

        def along_a_path(point: Any) -> Floats:
            path = fit.draw_path(point, rng)
            by_regime = np.broadcast_to(evaluate(point)[0], (*path.shape, fit.layout.n_regimes))
            return np.take_along_axis(by_regime, path[..., None], -1)[..., 0]

        draws = fit.combine(map(along_a_path, fit.draws.points()), per_draw=True)
        mean = draws.mean((0, 1))
        lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], (0, 1))
    # Before the first observation the predictors may be missing too.
    is_shown = fit.data.labels.inside & np.logical_or.accumulate(fit.is_scored, axis=-1)
    columns = {"mean": mean, "lower": lower, "upper": upper, "observed": fit.data.values}
    arrays = {
        name: fit.label(np.where(is_shown, x, np.nan), name, per_draw=False)
        for name, x in columns.items()
    }
    return xr.Dataset(arrays, attrs={"tau": fit.emission.tau, "name": fit.name})  # type: ignore[attr-defined]
