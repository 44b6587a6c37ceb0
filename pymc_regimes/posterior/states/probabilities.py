"""Which regime held when."""

from typing import Literal, Unpack

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import RandomState, get_random_generator

from pymc_regimes._typing import Floats, InferenceData, Ints
from pymc_regimes.inputs import require_choice
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.fit.regime_fit import PATH_TYPE, Fit
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.trellis import Trellis

Kind = Literal["smoothed", "filtered", "predicted"]
GIVEN = {
    "smoothed": "all the data, later observations included",
    "filtered": "the data up to and including each time",
    "predicted": "the data before each time",
}


def regime_probabilities(fit: Fit, kind: Kind, per_draw: bool = False) -> xr.DataArray:
    """Do the work of `state_probabilities` on a fit that has been read already."""
    require_choice("kind", kind, list(GIVEN))

    def probabilities(trellis: Trellis) -> Floats:
        if kind == "smoothed":
            return fit.by_regime(trellis.smooth())
        predicted, filtered, _ = trellis.filter()
        return fit.by_regime(np.exp(filtered if kind == "filtered" else predicted))

    values = fit.collect(probabilities, per_draw=per_draw)
    result = fit.label(values, f"{kind}_probability", per_draw=per_draw, state=fit.regime_names)
    return result.assign_attrs(kind=kind, conditioned_on=GIVEN[kind])


def state_probabilities(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    kind: Kind = "smoothed",
    per_draw: bool = False,
    **new: Unpack[NewData],
) -> xr.DataArray:
    """Compute the probability of each regime at each time.

    Parameters
    ----------
    kind : {"smoothed", "filtered", "predicted"}
        Given all the data, the data up to each time, or the data before it. Smoothed
        probabilities use later observations, so they flatter any trading rule.

    Returns
    -------
    xarray.DataArray
        Time by state, after ``series`` if there are several.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 5], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 2.5, 5])
    ...     pr.state_probabilities().sel(state=1).values.round(2)
    array([0. , 0.5, 1. ])
    """
    fit = read_regimes(idata, model, var_name, per_draw, **new)
    if kind == "predicted":
        fit.require_predictions()
    return regime_probabilities(fit, kind, per_draw)


def viterbi(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    per_draw: bool = False,
    **new: Unpack[NewData],
) -> xr.DataArray:
    """Find the most probable path of regimes.

    At fixed parameters the path is exact. Over a posterior it is the most probable path of
    the Markov chain whose moves have the posterior mean probabilities, so it never makes a
    move that the model forbids.

    Returns
    -------
    xarray.DataArray
        The regime's number at each time; -1 after the end of a short series.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 5], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 1, 5, 4])
    ...     pr.viterbi().values.tolist()
    [0, 0, 1, 1]
    """
    fit = read_regimes(idata, model, var_name, per_draw, **new)
    return fit.label(best_paths(fit, per_draw), "state", per_draw=per_draw)


def best_paths(fit: Fit, per_draw: bool) -> np.ndarray:
    """Do the work of `viterbi` on a fit that has been read already."""
    if per_draw or len(fit.draws) == 1:
        paths = fit.collect(lambda x: x.viterbi().astype(PATH_TYPE), per_draw=True, fill=-1)
        return paths if per_draw else paths[0, 0]
    means = fit.collect(lambda x: np.hstack(x.smooth_pairs()), per_draw=False)
    return fit.padded([_best_path(fit, rows) for rows in fit.by_series(means)], -1)


def _best_path(fit: Fit, means: Floats) -> Ints:
    smoothed, pairs = np.hsplit(means, [fit.layout.n_states])
    sources = np.roll(smoothed, 1, axis=0)[:, fit.layout.edges[0]]
    moves = np.divide(pairs, sources, out=np.zeros(pairs.shape), where=sources > 0)
    chain = Trellis(smoothed[0].copy(), moves, np.zeros(smoothed.shape), fit.layout)
    return chain.viterbi().astype(PATH_TYPE)


def sample_states(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    draws: int | None = None,
    random_seed: RandomState = None,
    **new: Unpack[NewData],
) -> xr.DataArray:
    """Draw whole paths of regimes from their posterior.

    Parameters
    ----------
    draws : int, optional
        Paths per chain. By default one per posterior draw, or 1,000 without ``idata``.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataArray
        Regime numbers, chain by draw by time; -1 after the end of a short series.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 5], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 2.5, 5])
    ...     pr.sample_states(draws=200, random_seed=1).shape
    (1, 200, 3)
    """
    fit = read_regimes(idata, model, var_name, True, **new)
    fit.draws.spread(draws)
    rng = get_random_generator(random_seed, copy=False)
    paths = fit.collect(
        lambda x: x.sample(rng).astype(PATH_TYPE), per_draw=True, fill=-1, in_turn=True
    )
    return fit.label(paths, "state", per_draw=True)
