"""The user's own rows, with what the fit says of each."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pymc as pm

from pymc_regimes._angles import wrapped
from pymc_regimes._typing import InferenceData, Ints
from pymc_regimes.distributions.recording import rows_of
from pymc_regimes.inputs import Labels, read_data
from pymc_regimes.posterior.fit.finding import ANY_SERIES
from pymc_regimes.posterior.fit.opening import open_fit
from pymc_regimes.posterior.fit.reading import find_fit, read_fit, read_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.forecasting.forecast import Forecast
from pymc_regimes.posterior.new_data.moving import NewData
from pymc_regimes.posterior.states.probabilities import best_paths, regime_probabilities


def _long_index(labels: Labels) -> pd.Index:
    """Label the rows of all series end to end."""
    times = [labels.time_of(n) for n in range(labels.lengths.size)]
    if len(labels.shape) == 1:
        return times[0]
    owners = pd.Index([labels.name_of(n) for n in range(len(times))], tupleize_cols=False)
    names = getattr(labels.series, "name", None) or "series", times[0].name or "time"
    levels = owners.repeat(labels.lengths.ravel()), times[0].append(times[1:])
    return pd.MultiIndex.from_arrays(levels, names=names)


def _as_given(index: pd.Index | None, labels: Labels) -> tuple[pd.Index, Ints]:
    """Give the user's index and the place of each of its rows, or else the rows in time order."""
    own = _long_index(labels)
    if index is not None and len(index) == len(own):
        numbers = pd.Series(np.arange(len(index)), index)
        found = read_data(numbers, "observed", like=labels.of_numbers, sort_numbers=True)
        if _long_index(found.labels).equals(own):
            return index, found.values[labels.inside].argsort()
    return own, np.arange(len(own))


def _fitted_columns(fit: SeriesFit, names: list[Any]) -> dict[str, np.ndarray]:
    if not any(x.symbols is None for x in fit.measures) or not fit.can_predict:
        return {}
    inside = fit.data.labels.inside
    own = fit.with_draws(replace(fit.draws))  # a forecast may repeat its draws
    means = Forecast(own, inside.shape[-1], None, 0, True)._outcomes.means
    means, values = (x[inside].reshape(-1, len(names)) for x in (means, fit.data.values))
    columns = {}
    for i, (name, measure) in enumerate(zip(names, fit.measures, strict=True)):
        if measure.symbols is None:
            errors, suffix = values[:, i] - means[:, i], f"[{name}]" * bool(fit.variable_axis)
            columns[f"fitted{suffix}"] = means[:, i]
            columns[f"residual{suffix}"] = wrapped(errors) if measure.is_angle else errors
    return columns


def augment(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    **new: Unpack[NewData],
) -> pd.DataFrame:
    """Give the observed rows back with their regimes, fitted values and residuals.

    Returns
    -------
    pandas.DataFrame
        It has the index of ``observed``, in its order, so it joins to your own frame. A panel that
        was not one long table gets a row for each series and time. After the values come
        ``regime``, from `viterbi`; ``p[name]`` for each regime, from `state_probabilities`;
        ``fitted``, the mean of the row's forecast from those before it; and ``residual``, the value
        less that. Symbols have neither of the last two, nor has a chain with exact entries.
        For residuals on a standard scale, see `residuals`.

    Examples
    --------
    >>> steps = pd.Series([0.1, 5.2, 4.9], index=[2001, 2002, 2003], name="steps")
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 5], 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=steps)
    ...     pr.augment().round(2)
          steps  regime  p[0]  p[1]  fitted  residual
    2001    0.1       0   1.0   0.0     2.5      -2.4
    2002    5.2       1   0.0   1.0     0.5       4.7
    2003    4.9       1   0.0   1.0     4.5       0.4
    """
    has_regimes = isinstance(open_fit(*find_fit(idata, model, var_name, ANY_SERIES)), Fit)
    fit = (read_regimes if has_regimes else read_fit)(idata, model, var_name, **new)
    labels, given = fit.data.labels, new.get("observed")
    index, title = fit.rv.owner.op.history.rows if given is None else rows_of(given)
    names = list(fit.variable_axis.get("variable", [fit.name if title is None else title]))
    values = fit.decoded(fit.data.values)[labels.inside].reshape(-1, len(names))
    results: dict[str, Any] = {}
    if isinstance(fit, Fit):
        regimes = pd.Index(fit.regime_names, tupleize_cols=False)
        results["regime"] = regimes[best_paths(fit, False)[labels.inside]]
        chances = regime_probabilities(fit, "smoothed").to_numpy()[labels.inside]
        results |= {f"p[{name}]": x for name, x in zip(fit.regime_names, chances.T, strict=True)}
    results |= _fitted_columns(fit, names)
    names = [f"observed[{x}]" if x in results else x for x in names]
    table = pd.DataFrame(dict(zip(names, values.T, strict=True)) | results).infer_objects()
    index, order = _as_given(index, labels)
    return table.iloc[order].set_axis(index)
