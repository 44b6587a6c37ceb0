"""Undoing label switching after the fit."""

from collections.abc import Mapping, Sequence

import pymc as pm

from pymc_regimes._compat import from_groups, get_group, group_names
from pymc_regimes._typing import InferenceData, Ints
from pymc_regimes.distributions.process import RegimeRV
from pymc_regimes.posterior.fit.belonging import check_fit
from pymc_regimes.posterior.fit.draws import Posterior
from pymc_regimes.posterior.fit.reading import find_fit
from pymc_regimes.posterior.states.alignment import Regimes
from pymc_regimes.posterior.states.renumbering import Renumbering


def relabel(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    axes: Mapping[str, int | Sequence[int]] | None = None,
) -> InferenceData:
    """Give the regimes the same numbers in every draw, judging by their probabilities.

    Every regime-indexed free variable is permuted, and deterministics are recomputed. The
    permutation is checked to leave the likelihood unchanged. The regimes then follow the
    chain's ``order``; without one, blocks are numbered as their Gibbs steps would number them,
    and your own priors keep the numbers that most draws gave them.

    Parameters
    ----------
    axes : dict, optional
        Which axes of your own free variables run over regimes, not counting chain and
        draw. By default they are found by trial.

    Returns
    -------
    DataTree or InferenceData
        A copy of the fit.

    Examples
    --------
    >>> import xarray as xr
    >>> switched = xr.Dataset({"mu": (("chain", "draw", "k"), [[[0, 5], [5.1, 0.1], [0.2, 5.2]]])})
    >>> with pm.Model():
    ...     emission = pm.Normal.dist(pm.Normal("mu", 0, 5, shape=2), 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 0, 5, 5])
    ...     pr.relabel(switched).posterior["mu"].values[0, :, 0]
    array([0. , 0.1, 0.2])
    """
    source, rv = find_fit(idata, model, var_name, RegimeRV)
    regimes = Regimes(source, rv)
    for other in regimes.rvs:
        check_fit(idata, source.model, other)
    return renumbered(idata, source, regimes, regimes.numbered(regimes.align()), axes)


def renumbered(
    idata: InferenceData,
    source: Posterior,
    regimes: Regimes,
    orders: Ints,
    axes: Mapping[str, int | Sequence[int]] | None = None,
) -> InferenceData:
    """Copy a fit, with regime ``orders[d, i]`` of draw ``d`` as regime ``i``."""
    draws, derived = source.held(regimes.rvs[0], source.model.unobserved_RVs)
    arrays = Renumbering(regimes.fits, draws, axes).apply_to_all(draws, orders, derived)
    posterior = source.dataset.transpose("chain", "draw", ...)
    for name, array in arrays.items():
        old = posterior[name]  # without the unused slots, if it is conditioned
        kept = array[(slice(None), *map(slice, old.shape[2:]))]
        posterior = posterior.assign({name: old.copy(data=kept.reshape(old.shape))})
    groups = {name: get_group(idata, name) for name in group_names(idata)}
    return from_groups(groups | {"posterior": posterior})
