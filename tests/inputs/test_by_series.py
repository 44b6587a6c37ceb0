"""Predictors with one row for each series, against the same rows repeated by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_regimes as pr
from tests.helpers import observed_logp, sample

RNG = np.random.default_rng(0)
Y = {name: RNG.normal(size=n) for name, n in {"a": 6, "b": 4, "c": 5}.items()}
TRAITS = pd.DataFrame({"size": [3.0, 1.0, 2.0], "sex": ["f", "m", "f"]}, ["c", "a", "b"])
VALUES = {
    "c_coef": RNG.normal(size=(2, 1, 3)),
    "y_coef": RNG.normal(size=(2, 3)),
    "y_sigma": np.array([1.0, 2.0]),
}


def repeated(lengths):
    return {x: TRAITS.loc[[x] * n].reset_index(drop=True) for x, n in lengths.items()}


def build(X, y=Y):
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.LogitChain("c", X), X, observed=y)
    return model


def fixed(X, y=Y):
    return pm.do(build(X, y), VALUES)


@pytest.fixture(scope="module")
def by_hand():
    return fixed(repeated({name: len(y) for name, y in Y.items()}))


IDS = {"a": 7, "b": 3, "c": 5}
FORMS = {
    "index": (TRAITS, Y),
    "spare rows": (pd.concat([TRAITS, TRAITS[:1].set_axis(["d"])]), Y),
    "column of ids": (pr.panel(pl.from_pandas(TRAITS.reset_index()), id="index"), Y),
    "numbered": (TRAITS.rename(IDS), {IDS[name]: y for name, y in Y.items()}),
    "formula": (pr.formula("size + sex", TRAITS), Y),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_series_meets_its_own_row(form, by_hand):
    assert observed_logp(fixed(*FORMS[form])) == pytest.approx(observed_logp(by_hand))


@pytest.mark.parametrize("argument", ["later", "observed"])
def test_it_will_do_as_new_data(argument, by_hand):
    y = {"b": [0.1, 0.2], "c": [1.0, -1.0]} | ({"a": [0.0, 2.0]} if argument == "later" else {})
    rows = repeated(dict.fromkeys(y, 2))
    found = pr.state_probabilities(model=fixed(TRAITS), X=TRAITS, Z=TRAITS, **{argument: y})
    assert_allclose(found, pr.state_probabilities(model=by_hand, X=rows, Z=rows, **{argument: y}))


def test_the_sampler_sees_the_repeated_rows():
    y = pd.DataFrame(RNG.normal(size=(8, 3)), columns=list("abc"))
    tables = TRAITS, repeated(dict.fromkeys("abc", 8))
    prior, fits = pr.RegressionPrior((3, 3), 1.0), []
    for X in tables:
        with pm.Model():
            chain = pr.LogitChain("c", X, scale=1.0)
            pr.SwitchingRegression("y", chain, X, prior=prior, observed=y)
            fits.append(sample(10, 10, chains=1).posterior["c_coef"])
    assert_allclose(*fits)


def test_a_chain_that_varies_by_series_takes_it_too():
    found = []
    for Z in (TRAITS, repeated({name: len(y) for name, y in Y.items()})):
        with pm.Model() as model:
            chain = pr.LogitChain("c", Z, by_series=True)
            pr.HiddenMarkov("y", chain, pm.Normal.dist([0, 1]), observed=Y)
        found.append(observed_logp(model, model.initial_point() | {"c_coef": VALUES["c_coef"]}))
    assert found[0] == pytest.approx(found[1])


def test_a_series_without_a_row_is_named():
    with pytest.raises(ValueError, match="Z has one row for each series, but none for 'b'"):
        build(TRAITS[:2])
    with pytest.raises(ValueError, match="its formula follows time"):
        build(pr.formula("size + trend()", TRAITS))


def test_numbers_that_may_be_times_are_times_unless_their_name_says_otherwise():
    y, x = pd.DataFrame(RNG.normal(size=(3, 3)), [1, 2, 3], [1, 2, 3]), TRAITS["size"]
    x = x.set_axis([1, 2, 3])
    with pytest.warns(UserWarning, match="could be the series or the times"):
        assert build(x, y)["y_X"].get_value().shape == (3, 1)
    assert_array_equal(build(x.rename_axis("firm"), y)["y_X"].get_value()[:, 2, 0], x)
