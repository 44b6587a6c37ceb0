"""Plots show the right numbers, and users' names as typed. The docstrings run the others."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_regimes as pr
from tests import oracles
from tests.helpers import fit_of

NAMES = ["a$b_$", "_<b>"]
Y = pd.Series([0.1, 4.0, 5.0, np.nan, -0.3], pd.period_range("2020-01", periods=5, freq="M"))


@pytest.fixture
def model():
    with pm.Model(coords={"regime": NAMES}) as model:
        pr.HiddenMarkov(
            "$y_$", oracles.sticky(2, 0.7), pm.Normal.dist([0, 5]), observed={"<i>": Y, "b": Y[:3]}
        )
        yield model


def shown(texts):
    return [text._preprocess_math(text.get_text()) for text in texts]


def test_names_stay_text_in_plots_and_notebooks(model):
    top, _ = pr.plot_regimes(series="<i>")
    top.figure.canvas.draw()
    assert shown([*top.get_legend().get_texts(), top.yaxis.label]) == [
        (x, False) for x in (*NAMES, "$y_$")
    ]
    for result in (pr.state_probabilities(), pr.changepoints().summary(), pr.forecast(draws=5)):
        html = result._repr_html_()
        assert "<b>" not in html
        assert "<i>" not in html
        assert "&lt;" in html


def test_the_shading_follows_the_likeliest_regime_by_date(model):
    _, ax = plt.subplots()
    assert pr.plot_regimes(series="b", ax=ax)[0] is ax
    dates = ax.convert_xunits(Y.index.to_timestamp()[:3].to_numpy())
    inside = [
        [shade.get_paths()[0].contains_point((x, 0.5)) for x in dates] for shade in ax.collections
    ]
    assert inside == [[True, False, False], [False, True, True]]
    with pytest.raises(ValueError, match="series= must be one of"):
        pr.plot_regimes()


def test_staying_against_a_predictor_holds_the_others_at_their_means():
    Z = pd.DataFrame({"a": [0.0, 1, 2, 3], "b": [1.0, 5, 1, 5]})
    with pm.Model():
        pr.HiddenMarkov("y", pr.LogitChain("c", Z), pm.Normal.dist([0, 5]), observed=np.zeros(4))
        ax = pr.plot_transitions(fit_of(c_coef=[[[[1, 2, -1.0]], [[0, 0, 0]]]]), against="a")
    x, staying = ax.lines[0].get_data()
    np.testing.assert_allclose(x[[0, -1]], [0, 3])
    np.testing.assert_allclose(staying, special.expit(-(1 + 2 * x - 3)))
