"""Shuffled labels, reversed dates and other containers change no result."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_regimes as pr
from tests.helpers import fit_of
from tests.inputs.test_labels import DAYS, FIT, SLOPES, WIDE, X, Y, assert_same, hidden, regression

SPELLINGS = [None, "%Y-%m-%d", "%b %d, %Y", "%d/%m/%Y"]
TABLES = {name: X * (i + 1) for i, name in enumerate(WIDE)}
QUESTIONS = {
    "state_probabilities": pr.state_probabilities,
    "viterbi": pr.viterbi,
    "sample_states": lambda *a, **k: pr.sample_states(*a, random_seed=0, **k),
    "changepoints": lambda *a, **k: pr.changepoints(*a, state=1, **k).start,
    "transition_probabilities": pr.transition_probabilities,
    "residuals": pr.residuals,
    "log_likelihood": lambda *a, **k: pr.log_likelihood(*a, kind="one_step", **k),
    "one_step_forecasts": lambda *a, **k: (
        pr.one_step_forecasts(*a, draws=2, random_seed=0, **k).predictions
    ),
}
QUICK = settings(max_examples=20)


def shuffled(draw, table, spelling):
    """Permute a frame's rows and columns, and perhaps write its dates as text."""
    table = table.iloc[tuple(draw(st.permutations(range(n))) for n in table.shape)]
    index = table.index if spelling is None else table.index.strftime(spelling)
    return table.set_axis(index.rename("day"))


@st.composite
def frames(draw, table):
    table = shuffled(draw, table, draw(st.sampled_from(SPELLINGS)))
    forms = [
        lambda x: x,
        lambda x: x.reset_index(),
        lambda x: pl.from_pandas(x.reset_index()),
        lambda x: xr.DataArray(x),
        lambda x: x.to_xarray(),
    ]
    return draw(st.sampled_from(forms))(table)


@st.composite
def panels(draw, tables):
    """Give a dict or a long table, with each series' rows in an order of their own."""
    spelling = draw(st.sampled_from(SPELLINGS))
    parts = {x: shuffled(draw, tables[x], spelling) for x in draw(st.permutations(list(tables)))}
    long = pd.concat(parts, names=["place"]).reset_index()
    return draw(st.sampled_from([parts, pr.panel(long, id="place", time="day")]))


def observations(rows):
    return frames(WIDE[rows]) | panels({x: WIDE[x][rows].to_frame("y") for x in WIDE})


def predictors(rows):
    return panels({name: table[rows] for name, table in TABLES.items()})


@cache
def fitted():
    past = {name: table[:5] for name, table in TABLES.items()}
    return regression(WIDE[:5], past, X[:5])


@cache
def clean(question, argument):
    rows = slice(5 if argument == "later" else 0, None)
    tables = {name: table[rows] for name, table in TABLES.items()}
    return QUESTIONS[question](FIT, model=fitted(), X=tables, Z=X[rows], **{argument: WIDE[rows]})


@pytest.mark.parametrize("question", QUESTIONS)
@settings(max_examples=20)
@given(data=st.data(), argument=st.sampled_from(["observed", "later"]))
def test_new_data_in_any_form(question, argument, data):
    rows = slice(5 if argument == "later" else 0, None)
    new = {argument: observations(rows), "X": predictors(rows), "Z": frames(X[rows])}
    new = {key: data.draw(strategy) for key, strategy in new.items()}
    assert_same(QUESTIONS[question](FIT, model=fitted(), **new), clean(question, argument))


@QUICK
@given(X=predictors(np.s_[5:]), Z=frames(X[5:]))
def test_future_predictors_in_any_form(X, Z):
    def outlook(X, Z):
        return pr.forecast(FIT, 3, model=fitted(), X=X, Z=Z, draws=2, random_seed=0).predictions

    bare = np.stack([table[5:] for table in TABLES.values()])
    assert_same(outlook(X, Z), outlook(bare, bare[0]))


@settings(max_examples=20)
@given(y=observations(np.s_[:]), tables=predictors(np.s_[:]), Z=predictors(np.s_[:]))
def test_a_model_of_data_in_any_form(y, tables, Z):
    def probabilities(y, X, Z):
        model = regression(y, X, Z)
        # Coefficients follow the columns as they were given, so give each its own by name.
        draws = dict(SLOPES)
        for block in ("y", "c"):
            order = [
                ["intercept", "rain", "wind"].index(x) for x in model.coords[f"{block}_predictor"]
            ]
            draws[f"{block}_coef"] = np.take(SLOPES[f"{block}_coef"], order, axis=-1)
        return pr.state_probabilities(fit_of(**draws), model=model).sel(series=list(WIDE))

    assert_same(probabilities(y, tables, Z), probabilities(WIDE, TABLES, TABLES))


KNOWN = WIDE.gt(1).astype(float).where(WIDE.abs() > 0.2)


@QUICK
@given(y=observations(np.s_[:]), known=frames(KNOWN))
def test_known_regimes_in_any_form(y, known):
    found = pr.state_probabilities(model=hidden(y, known=known)).sel(series=list(WIDE))
    assert_same(found, pr.state_probabilities(model=hidden(WIDE, known=KNOWN)))


@QUICK
@given(y=frames(Y.to_frame("y")), table=frames(X))
def test_an_envelope_of_data_in_any_form(y, table):
    found, expected = pr.extreme_quantile(y, table, 0), pr.extreme_quantile(Y, X, 0)
    np.testing.assert_allclose(found.coef[expected.coef.index], expected.coef, atol=1e-9)
    assert found.fitted.index.tolist() == DAYS.tolist()


@QUICK
@given(data=st.data(), lost=st.sampled_from([*WIDE, *X, "2023-04-13", "2023-04-15"]))
def test_a_missing_label_is_named(data, lost):
    def without(table):
        return table[5:][DAYS[5:].astype(str) != lost].drop(columns=lost, errors="ignore")

    tables = {name: without(table) for name, table in TABLES.items() if name != lost}
    with pytest.raises(ValueError, match=lost):
        pr.viterbi(FIT, model=fitted(), later=WIDE[5:], X=data.draw(panels(tables)), Z=X[5:])
