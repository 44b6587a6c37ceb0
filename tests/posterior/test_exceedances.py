"""Tests of value at risk."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_regimes as pr


def forecasts(y, **options):
    """Of a standard normal law."""
    with pm.Model():
        pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist([0.0]), observed=y)
        return pr.one_step_forecasts(**options)


@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_the_statistics_are_scipys_likelihood_ratios(tail):
    y = np.random.default_rng(0).normal(size=400) * np.repeat([0.7, 1.6], 200)
    y[::17] = np.nan
    table = pr.exceedance_tests(forecasts(y), [0.05, 0.2], tail=tail)
    losses = y[~np.isnan(y)] * (1 if tail == "upper" else -1)
    for level, row in table.iterrows():
        hits, n = losses > stats.norm.isf(level), losses.size
        rate = stats.power_divergence(np.bincount(hits), [n - n * level, n * level], lambda_=0)
        pairs = stats.chi2_contingency(pd.crosstab(hits[:-1], hits[1:]), False, lambda_=0)
        both = rate.statistic + pairs.statistic
        counts = n, hits.sum(), n * level, hits.mean()
        np.testing.assert_allclose(row, [*counts, *rate, *pairs[:2], both, stats.chi2.sf(both, 2)])


def test_kupiecs_region_for_255_days_at_five_per_cent_is_from_7_to_20():
    panel = np.where(np.arange(255) < np.arange(30)[:, None], -3.0, 0.0)
    table = pr.exceedance_tests(forecasts(panel), 0.05).loc[0.05]
    assert table.index[table["kupiec_p"] > 0.05].tolist() == list(range(7, 21))
    assert table.loc[0, "kupiec"] == pytest.approx(-2 * 255 * np.log(0.95))
    assert table.loc[0, "independence_p"] == 1


def test_only_the_new_steps_of_each_ragged_series_count():
    fitted, later = {"a": [-9.0] * 5, "b": [-9.0] * 2}, {"a": [0, -3, 0], "b": [-3, np.nan, -3]}
    ahead = forecasts(fitted, later=later)
    table = pr.exceedance_tests(ahead, 0.01).loc[0.01]
    assert table[["steps", "exceedances"]].T.to_dict("list") == {"a": [3, 1], "b": [2, 2]}
    assert pr.plot_exceedances(ahead, series="b").lines[2].get_ydata().tolist() == [-3, -3]


def test_each_variable_has_its_own_rows_and_plot():
    frame = pd.DataFrame({"$u": [-3.0, 0, -3], "v": [-3.0, 0, -30]})
    with pm.Model():
        streams = {"$u": pm.Normal.dist([0.0]), "v": pm.Normal.dist([0.0], 10)}
        pr.HiddenMarkov("y", [[1.0]], streams, observed=frame)
        ahead = pr.one_step_forecasts()
    counts = pr.exceedance_tests(ahead, 0.01)["exceedances"]
    assert counts.to_dict() == {(0.01, "$u"): 2, (0.01, "v"): 1}
    ax = pr.plot_exceedances(ahead, variable="$u")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), stats.norm.ppf(0.01))
    assert ax.lines[2].get_xdata().tolist() == [0, 2]
    ax.figure.canvas.draw()


def test_mistakes_are_named():
    with pm.Model():
        pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist([0.0]), observed=[0.0, 1.0])
        outlook, ahead = pr.forecast(steps=3), pr.one_step_forecasts()
    with pytest.raises(ValueError, match="one_step_forecasts"):
        pr.exceedance_tests(outlook)
    with pytest.raises(TypeError, match="one_step_forecasts"):
        pr.exceedance_tests(ahead.summary())
    with pytest.raises(ValueError, match="0.01 for a 99%"):
        pr.exceedance_tests(ahead, 0.99)
    with pytest.raises(ValueError, match="one number"):
        pr.plot_exceedances(ahead, [0.01, 0.05])
