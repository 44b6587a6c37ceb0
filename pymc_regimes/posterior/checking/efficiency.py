"""How much a run of MCMC is worth. ArviZ does the univariate work."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._compat import arviz_stats, get_group
from pymc_regimes._typing import Floats, InferenceData
from pymc_regimes.posterior.fit.draws import get_posterior


def by_column(function: str, draws: Floats, **options: str) -> Floats:
    """Apply one of ArviZ's diagnostics to each column of (chain, draw, column) draws."""
    dataset = xr.Dataset({"x": (("chain", "draw", "column"), draws)})
    return getattr(arviz_stats(), function)(dataset, **options)["x"].to_numpy()


def standard_error(draws: Floats) -> Floats:
    """Give the Monte Carlo error of the mean of each column of (chain, draw, column) draws."""
    errors, varies = np.zeros(draws.shape[-1]), np.ptp(draws, axis=(0, 1)) > 0
    if varies.any():
        errors[varies] = by_column("mcse", draws[..., varies], method="mean")
    return errors


def multivariate_ess(draws: Floats) -> float:
    """Give the effective size of Vats, Flegal and Jones (2019).

    Along the directions that are uncorrelated both now and a step later, it is the geometric mean
    of the univariate sizes. Batch means would overstate it for chains that outlast a batch.
    """
    n_chains, n_draws, _ = draws.shape
    centred = (draws - draws.mean((0, 1))) / draws.std((0, 1))
    _, spreads, directions = np.linalg.svd(
        centred.reshape(n_chains * n_draws, -1), full_matrices=False
    )
    is_free = spreads > 1e-6 * spreads[0]  # rows of P sum to one, for example
    white = centred @ directions[is_free].T / spreads[is_free] * np.sqrt(n_chains * n_draws)
    if n_chains * np.sqrt(n_draws) <= 2 * is_free.sum():
        return np.nan
    lagged = np.tensordot(white[:, 1:], white[:, :-1], ((0, 1), (0, 1)))
    sizes = by_column("ess", white @ np.linalg.eigh(lagged + lagged.T)[1], method="mean")
    return float(np.exp(np.log(sizes).mean()))


def efficiency(idata: InferenceData, *, var_names: Sequence[str] | None = None) -> pd.Series:
    """Summarise how many effective draws a fit holds, and how fast they came.

    Parameters
    ----------
    idata
        The result of ``pm.sample()``.
    var_names : sequence of str, optional
        By default all variables. Entries that never vary are left out.

    Returns
    -------
    pandas.Series
        ``min_ess``, the smallest bulk effective sample size; ``multivariate_ess``, which
        allows for correlation between parameters, and is NaN with too few draws for their
        number; the sampling time in ``seconds``, tuning included; and both sizes per second.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("y", pr.BreakChain("era", 1), observed=pr.datasets.load("nile"))
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    >>> bool(pr.efficiency(idata)["min_ess"] > 50)
    True
    """
    posterior = get_posterior(idata)
    names = [var_names] if isinstance(var_names, str) else list(var_names or posterior.data_vars)
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(f"var_names has {missing}, but the fit holds {list(posterior.data_vars)}.")
    arrays = [posterior[name].transpose("chain", "draw", ...).to_numpy() for name in names]
    draws = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], -1).astype(np.float64)
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 0]
    stats = get_group(idata, "sample_stats")
    seconds = (posterior.attrs | ({} if stats is None else stats.attrs)).get(
        "sampling_time", np.nan
    )
    sizes = {"min_ess": by_column("ess", draws).min(), "multivariate_ess": multivariate_ess(draws)}
    rates = {f"{name}_per_second": size / seconds for name, size in sizes.items()}
    return pd.Series({**sizes, "seconds": seconds, **rates})
