"""Plots show the right numbers, and users' names as typed. The docstrings run the others."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.colors import to_hex
from scipy import special

import pymc_regimes as pr
from pymc_regimes.plots.style import PALETTE
from tests import oracles
from tests.helpers import fit_of

pytestmark = pytest.mark.quick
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


def shades_at(ax, times):
    """Give the colour and the opacity behind each time."""
    [boxes] = ax.collections
    pairs = list(zip(boxes.get_paths(), boxes.get_facecolors(), strict=True))
    found = [
        next(rgba for path, rgba in pairs if path.contains_point((x, 0.5)))
        for x in ax.convert_xunits(times)
    ]
    return [to_hex(x[:3]).upper() for x in found], np.array(found)[:, 3]


def test_the_shading_follows_the_likeliest_regime_by_date_and_fades_with_doubt(model):
    _, ax = plt.subplots()
    assert pr.plot_regimes(series="<i>", ax=ax)[0] is ax
    colours, opacity = shades_at(ax, Y.index.to_timestamp().to_numpy())
    assert [colours[i] for i in (0, 1, 2, 4)] == [PALETTE[k] for k in (0, 1, 1, 0)]
    assert opacity[3] < 0.05 * opacity[[0, 1, 2, 4]].min()  # a gap between two regimes is a tie
    assert ax.get_title("left") == "<i>"


def test_a_small_panel_is_drawn_whole_and_a_large_one_asks(model):
    assert [ax.get_title("left") for ax in pr.plot_regimes()] == ["<i>", "b"]
    with pm.Model(model=None):
        pr.HiddenMarkov("y", oracles.sticky(2), pm.Normal.dist([0, 5]), observed=np.eye(13, 20))
        assert len(pr.plot_regimes(series=[3, 7, 8])) == 3
        with pytest.raises(ValueError, match="13 series.*series= must be one of"):
            pr.plot_regimes()


def test_means_are_drawn_where_their_regime_is_likeliest():
    def means(add):
        with pm.Model():
            add()
            return [line.get_ydata() for line in pr.plot_regimes()[0].lines[-2:]]

    P, y, t = oracles.sticky(2), np.array([0.5, 1, 12, 13, 4]), np.arange(5)[:, None]
    nan, trends = np.nan, pm.Normal.dist(t + np.array([0, 10]))
    found = means(lambda: pr.HiddenMarkov("y", P, trends, observed=y))
    np.testing.assert_array_equal(found, [[0, 1, nan, nan, 4], [nan, nan, 12, 13, nan]])
    found = means(lambda: pr.SwitchingAR("y", P, [1, 12], [0.1], 1, observed=y))
    np.testing.assert_array_equal(np.nanmax(found, 1), [1, 12])
    found = means(lambda: pr.SwitchingAR("y", P, [1, 12], [0.1], 1, form="intercept", observed=y))
    assert np.nanmax(found[1]) == pytest.approx(12.5, abs=0.5)


def test_the_first_observation_is_no_change_and_the_series_is_shown(model):
    changes = pr.changepoints(state=0)
    below = pr.plot_changepoints(changes, series="b")
    top = below.figure.axes[0]
    assert changes.start.sel(series="b")[0] > 0.99
    starts, ends = (x.get_paths()[0].vertices[:, 1] for x in below.collections)
    assert (starts.max(), ends.min()) == pytest.approx((0, -1), abs=0.01)
    assert not {to_hex(x.get_facecolor()[0][:3]).upper() for x in below.collections} & {*PALETTE}
    np.testing.assert_array_equal(top.lines[0].get_ydata()[:3], Y[:3])
    assert (shades_at(top, Y.index.to_timestamp()[:3].to_numpy())[1] > 0).tolist() == [1, 0, 0]


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_daily_dates_do_not_overlap(zone):
    y = pd.Series(np.arange(40.0) % 6, pd.date_range("2024-02-20", periods=40, tz=zone))
    with pm.Model():
        pr.HiddenMarkov("y", oracles.sticky(2), pm.Normal.dist([0, 5]), observed=y)
        axes = pr.plot_regimes()[-1], pr.plot_forecast(pr.forecast(steps=5))
        axes += pr.plot_changepoints(pr.changepoints()), pr.plot_residuals(pr.residuals())[0]
    for ax in axes:
        ax.figure.canvas.draw()
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert len(boxes) > 1
        assert all(a.x1 < b.x0 for a, b in pairwise(boxes))


def test_staying_against_a_predictor_holds_the_others_at_their_means():
    Z = pd.DataFrame({"a": [0.0, 1, 2, 3], "b": [1.0, 5, 1, 5]})
    with pm.Model():
        pr.HiddenMarkov("y", pr.LogitChain("c", Z), pm.Normal.dist([0, 5]), observed=np.zeros(4))
        ax = pr.plot_transitions(fit_of(c_coef=[[[[1, 2, -1.0]], [[0, 0, 0]]]]), against="a")
    x, staying = ax.lines[0].get_data()
    np.testing.assert_allclose(x[[0, -1]], [0, 3])
    np.testing.assert_allclose(staying, special.expit(-(1 + 2 * x - 3)))


def test_a_short_series_without_dates_is_forecast_from_its_own_end():
    with pm.Model():
        panel = {"long": np.zeros(40), "short": np.ones(3)}
        pr.HiddenMarkov("y", oracles.sticky(2), pm.Normal.dist([0, 5]), observed=panel)
        past, median = pr.plot_forecast(pr.forecast(steps=2, draws=5), series="short").lines
        _, within = pr.plot_forecast(pr.one_step_forecasts(draws=5), series="short").lines
    assert within.get_xdata().tolist() == [0, 1, 2]
    assert np.isfinite(within.get_ydata()).all()
    assert (past.get_ydata()[:3].tolist(), median.get_xdata().tolist()) == ([1, 1, 1], [3, 4])
