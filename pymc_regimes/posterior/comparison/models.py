"""The posterior over models: how many regimes, and which predictors."""

from functools import cached_property
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_regimes._typing import Bools, Floats, InferenceData, Ints
from pymc_regimes.blocks.contract import Block, Count
from pymc_regimes.distributions.process import RegimeRV
from pymc_regimes.inputs import require_choice, require_count
from pymc_regimes.posterior.checking.agreement import judge
from pymc_regimes.posterior.checking.diagnosis import diagnose
from pymc_regimes.posterior.checking.efficiency import standard_error
from pymc_regimes.posterior.comparison.occupancy import count_distinct, count_occupied
from pymc_regimes.posterior.fit.belonging import check_fit
from pymc_regimes.posterior.fit.draws import Posterior, get_posterior
from pymc_regimes.posterior.fit.finding import find_model, find_variable, series_of
from pymc_regimes.posterior.fit.opening import open_fit, open_regimes
from pymc_regimes.posterior.fit.reading import warn_of
from pymc_regimes.posterior.fit.regime_fit import Fit


class Models:
    """The model indicators of a fit: at most one count, and the inclusion of some columns."""

    def __init__(self, idata: InferenceData, model: pm.Model | None, var_name: str | None) -> None:
        root = find_model(idata, model).root
        get_posterior(idata)  # refuses None, since fixed parameters have no models to compare
        self.posterior, self._rvs = Posterior(idata, root), series_of(root)
        if var_name is not None:
            self._rvs = [find_variable(idata, model, var_name, RegimeRV)[1]]
        for rv in self._rvs:
            check_fit(idata, root, rv)
        found = (x for rv in self._rvs for x in rv.owner.op.structure.blocks[::-1] if x)
        self.blocks: list[Block] = list(dict.fromkeys(found))
        self.counted = [x.count for x in self.blocks if x.count]
        self.selections = {x.selection.name: x.selection for x in self.blocks if x.selection}

    def count(self, argument: str = "This") -> Count:
        """Give the one unknown number of regimes, or say that ``argument`` needs one."""
        if len(self.counted) != 1:
            raise ValueError(
                f"{argument} needs one chain with max_states or max_breaks; the model has "
                + ("several such: choose by var_name." if self.counted else "none.")
            )
        return self.counted[0]

    @property
    def counts(self) -> Ints:
        """The draws of that number, by chain."""
        return self.posterior.by_chain(self.count().variable)

    @cached_property
    def fits(self) -> list[Fit]:
        """The likelihoods, which must share a chain."""
        if len({rv.owner.op.structure.blocks[0] or rv.name for rv in self._rvs}) != 1:
            find_variable(None, self.posterior.model, None, RegimeRV)  # says how to choose
        return [open_regimes(self.posterior, rv) for rv in self._rvs]

    def disagreement(self) -> str | None:
        """Say how the chains disagree, if they do."""
        try:
            fits = [open_fit(self.posterior, rv) for rv in self._rvs]
        except ValueError:  # the indicators are all that a fit must have kept
            names = [x.variable for x in self.counted]
            names += [x.included for x in self.selections.values()]
            return judge({name: self.posterior.by_chain(name) for name in names}).problem
        problems = (diagnose(self.posterior, fit).agreement.problem for fit in fits)
        return next(filter(None, problems), None)

    @property
    def included(self) -> Bools:
        """Chain by draw by column, through all selecting blocks."""
        if not self.selections:
            raise ValueError("No block of this model has select=True.")
        each = [self.posterior.by_chain(x.included) for x in self.selections.values()]
        return np.concatenate(each, -1) > 0

    @property
    def columns(self) -> list[tuple[str, str]]:
        return [(name, x) for name, selection in self.selections.items() for x in selection.columns]

    def ranked(self) -> tuple[Bools, np.ndarray]:
        """List the sets of predictors visited, most frequent first, and number each draw's."""
        included = self.included
        rows = included.reshape(-1, included.shape[-1])
        sets, numbers, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        return sets[order], order.argsort()[numbers].reshape(included.shape[:2])


def _estimates(indicators: Bools, weights: Floats | float = 1.0) -> dict[str, Floats]:
    """Give the weighted means of (chain, draw, model) indicators, with Monte Carlo errors."""
    weights = np.broadcast_to(weights, indicators.shape[:2])[..., None] / np.mean(weights)
    means = (indicators * weights).mean((0, 1))
    return {"probability": means, "mcse": standard_error(weights * (indicators - means))}


def _of_predictors(models: Models, top: int) -> pd.DataFrame:
    sets, numbers = models.ranked()
    sets = sets[: require_count("top", top)]
    chosen = [list(compress(models.columns, row)) for row in sets]
    table = {
        name: [tuple(column for block, column in row if block == name) for row in chosen]
        for name in models.selections
    }
    estimates = _estimates(numbers[..., None] == np.arange(len(sets)))
    return pd.DataFrame(estimates | table, index=pd.RangeIndex(1, len(sets) + 1, name="rank"))


def _prior_weights(models: Models, prior: Any) -> Floats:
    """Give each draw its weight under another prior on the count."""
    values, weights = models.count("prior").values, np.asarray(prior, dtype=np.float64)
    places = models.counts - values.start
    if weights.shape != (len(values),) or not (weights >= 0).all() or not weights[places].any():
        raise ValueError(
            f"prior must hold a weight, not negative, for each count from {values[0]} to "
            f"{values[-1]}, and a positive one for some count that the chains visited; "
            f"got {prior!r}."
        )
    return weights[places]


def count_table(models: Models, of: str, prior: Any = None) -> pd.DataFrame:
    """Do the work of `model_probabilities` for a number of regimes."""
    weights = 1.0 if prior is None else _prior_weights(models, prior)
    if of == "states":
        counts = models.count().regimes(models.counts)
    else:
        counts = (count_occupied if of == "occupied" else count_distinct)(models.fits)
    if models.counted:
        index = pd.RangeIndex(models.count().values, name=models.count().role)
    else:
        index = pd.RangeIndex(1, models.fits[0].layout.n_regimes + 1, name="n_states")
    if isinstance(weights, np.ndarray):  # the counts may be of thinned draws
        weights = weights[:, np.arange(counts.shape[1]) * weights.shape[1] // counts.shape[1]]
    return pd.DataFrame(_estimates(counts[..., None] == 1 + np.arange(len(index)), weights), index)


def model_probabilities(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    prior: Any = None,
    top: int = 20,
    of: Literal["states", "occupied", "distinct", "predictors"] = "states",
) -> pd.DataFrame:
    """Tabulate the posterior over the number of regimes or breaks, or over sets of predictors.

    Parameters
    ----------
    prior : sequence, optional
        A weight for each possible count, to reweight from the uniform prior.
    top : int
        How many sets of predictors to list.
    of : {"states", "occupied", "distinct", "predictors"}
        "states" is the model's own count, or the predictors if that is fixed. A spare regime
        costs it little, so it is seldom decisive. "occupied" counts the regimes that the path
        visits. "distinct" also takes two as one if the data lose little when both emit their
        mixture: less than the log of the number of observations, in log likelihood. Both of
        these work at a fixed count too.

    Returns
    -------
    pandas.DataFrame
        ``probability`` and its Monte Carlo standard error ``mcse``; by ``n_states`` or
        ``n_breaks``, or by rank, with a column for each selecting block that lists its predictors.

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("y", pr.DirichletChain("regime", max_states=2), observed=flow)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     int(pr.model_probabilities(idata)["probability"].idxmax())
    2
    """
    require_choice("of", of, ("states", "occupied", "distinct", "predictors"))
    models = Models(idata, model, var_name)
    if of == "states" and not models.counted and not models.selections:
        raise ValueError(
            "This needs a chain with max_states or max_breaks, or blocks with select=True; the "
            'model has neither. At a fixed count, ask for of="occupied" or "distinct".'
        )
    if of == "predictors" or (of == "states" and not models.counted):
        if prior is not None:
            raise ValueError("prior reweights the number of regimes, and not the predictors.")
        table = _of_predictors(models, top)
    else:
        table = count_table(models, of, prior)
    warn_of(models.disagreement())
    return table


def inclusion_probabilities(
    idata: InferenceData, *, model: pm.Model | None = None, var_name: str | None = None
) -> pd.DataFrame:
    """Tabulate the probability that each predictor belongs, in each block that selects.

    Returns
    -------
    pandas.DataFrame
        ``probability`` and ``mcse``, by block and column name.

    Examples
    --------
    >>> data = pr.datasets.load("fedfunds")
    >>> X, rate = data[["output_gap"]], data["fedfunds"]
    >>> with pm.Model():
    ...     y = pr.SwitchingRegression("y", [[1.0]], X, lags=1, select=True, observed=rate)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     pr.inclusion_probabilities(idata).index.tolist()
    [('y', 'output_gap')]
    """
    models = Models(idata, model, var_name)
    estimates = _estimates(models.included)
    warn_of(models.disagreement())
    return pd.DataFrame(
        estimates, pd.MultiIndex.from_tuples(models.columns, names=["block", "predictor"])
    )
