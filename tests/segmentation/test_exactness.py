"""`find_breaks` against enumeration, and its pruning against no pruning."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import pymc_regimes as pr
from pymc_regimes.segmentation.defaults import normal as normal_defaults
from pymc_regimes.segmentation.observations import Observations
from pymc_regimes.segmentation.recursion import averaging, forward, layers, thinning
from pymc_regimes.segmentation.segments.model import SegmentModel
from pymc_regimes.segmentation.segments.normal import has_lags
from tests.segmentation.enumeration import Model, assert_matches, posterior

pytestmark = pytest.mark.filterwarnings("ignore:With lags=")

NORMAL = pr.BreakPrior(
    hazard=0.2, center=0.5, sigma=0.8, shape=1.5, level_scale=3, slope_scale=0.4, lag_scale=0.6
)
PRIORS = {
    "normal": NORMAL,
    "poisson": pr.BreakPrior(hazard=0.3, rate=(1.5, 0.4)),
    "negative_binomial": pr.BreakPrior(hazard=0.3, rate=(1.5, 0.4), alpha=6.0),
    "bernoulli": pr.BreakPrior(hazard=0.3, probability=(0.6, 1.3)),
}
RULES = st.fixed_dictionaries(
    {"min_length": st.integers(1, 3), "max_breaks": st.none() | st.integers(0, 3)}
)
SEEDS, BLOCKS, GAPS = st.integers(0, 10**6), st.sampled_from([2, 3, 64]), st.sampled_from([0, 0.2])


def simulate(rng, family, n_steps, length=4, gaps=0.0, spread=2.0):
    level = np.repeat(rng.normal(0, spread, n_steps), length)[:n_steps]
    y = {
        "normal": rng.normal(level),
        "poisson": rng.poisson(4 * np.exp(level.clip(-4, 4) / 2)),
        "bernoulli": rng.random(n_steps) < stats.norm.cdf(level),
    }[family.replace("negative_binomial", "poisson")]
    return np.where(rng.random(n_steps) < gaps, np.nan, y)


def models_of(found, unscored=lambda lags: 0.0):
    rows = found.models.itertuples()
    return [Model(x.prior, x.trend, x.lags, x.weight, unscored(x.lags)) for x in rows]


@pytest.mark.quick
@given(
    SEEDS,
    st.integers(3, 9),
    st.booleans(),
    st.integers(0, 2),
    st.integers(0, 2),
    RULES,
    GAPS,
    BLOCKS,
)
def test_one_regression_matches_enumeration(seed, n, trend, lags, n_columns, rules, gaps, block):
    rng = np.random.default_rng(seed)
    y, X = simulate(rng, "normal", n, gaps=gaps), rng.normal(1, 2, (n, n_columns))
    assume(has_lags(y, lags).any())
    prior = replace(NORMAL, jump_scale=2.0) if seed % 2 else NORMAL
    if n_columns:
        prior = replace(prior, coef_scale=(0.7, 0.2)[:n_columns], origin=1.5 if seed % 3 else None)
    X = X if n_columns else None
    with patch.object(forward, "BLOCK", block):
        found = pr.find_breaks(y, X, trend=trend, lags=lags, prior=prior, **rules)
        assert_matches(found, posterior(y, [Model(prior, trend, lags)], X, **rules))


@pytest.mark.quick
@given(SEEDS, st.integers(3, 9), st.sampled_from(list(PRIORS)[1:]), RULES, GAPS, BLOCKS)
def test_counts_and_outcomes_match_enumeration(seed, n, family, rules, gaps, block):
    y = simulate(np.random.default_rng(seed), family, n, gaps=gaps)
    assume(not np.isnan(y).all())
    with patch.object(forward, "BLOCK", block):
        found = pr.find_breaks(y, family=family, prior=PRIORS[family], **rules)
        assert_matches(found, posterior(y, [Model(PRIORS[family])], **rules))


FURTHER_FIELDS = {
    "sigma": (0.1, 0.8, 5.0),
    "rounding": 1.0,
    "slope_mean": 0.3,
    "lag_mean": (0.7, 0.2),
    "lag_scale": 0.0,
    "coef_mean": (0.5, -1.0),
    "coef_scale": (0.0, 0.4),
}


@pytest.mark.quick
@given(
    SEEDS, st.booleans(), st.integers(0, 2), st.sets(st.sampled_from(list(FURTHER_FIELDS))), BLOCKS
)
def test_further_fields_and_uneven_times_match_enumeration(seed, trend, lags, fields, block):
    rng = np.random.default_rng(seed)
    y, X = simulate(rng, "normal", 8, gaps=0.1), rng.normal(1, 2, (8, 2))
    assume(has_lags(y, lags).any())
    time = np.cumsum([0, 1, *rng.integers(1, 4, 6)])
    prior = replace(NORMAL, coef_scale=0.7, jump_scale=2.0)
    prior = replace(prior, **{name: FURTHER_FIELDS[name] for name in fields})
    options = {"trend": trend, "lags": lags, "prior": prior, "spacing": "dates"}
    with patch.object(forward, "BLOCK", block), patch.object(forward, "MOST_KEPT", seed % 2 * 1e6):
        found = pr.find_breaks(pd.Series(y, time), X, **options)
        assert_matches(found, posterior(y, [Model(prior, trend, lags, time=time)], X, 2))


@pytest.mark.quick
@given(SEEDS, GAPS)
def test_exposure_matches_enumeration(seed, gaps):
    rng, prior = np.random.default_rng(seed), PRIORS["poisson"]
    y, exposure = simulate(rng, "poisson", 8, gaps=gaps), rng.gamma(2, size=8)
    assume(not np.isnan(y).all())
    found = pr.find_breaks(y, family="poisson", exposure=exposure, prior=prior)
    assert_matches(found, posterior(y, [Model(prior, exposure=exposure)], min_length=2))


def test_the_negative_binomial_matches_quadrature_and_nearly_so_with_exposure():
    rng, prior = np.random.default_rng(0), PRIORS["negative_binomial"]
    (a, b), alpha, rates = prior.rate, prior.alpha, np.linspace(1e-6, 15, 30001)
    for spread, tolerance in ((0.0, 1e-6), (0.7, 0.25)):
        exposure = np.exp(spread * rng.normal(size=60))
        exposure /= exposure.mean()
        y = rng.poisson(rng.gamma(alpha, 4 * exposure / alpha))
        terms = stats.nbinom.logpmf(y, alpha, alpha / (alpha + rates[:, None] * exposure))
        joint = terms.sum(axis=1) + stats.betaprime.logpdf(rates, a, b * alpha + 1, scale=alpha)
        options = {"exposure": exposure, "prior": prior, "max_breaks": 0}
        found = pr.find_breaks(y, family="negative_binomial", **options).log_evidence
        assert found == pytest.approx(np.log(np.trapezoid(np.exp(joint), rates)), abs=tolerance)


@pytest.mark.parametrize("rate", [1e9, 1e13, 1e15])
def test_huge_counts_have_the_posterior_of_their_normal_limit(rate):
    errors = np.random.default_rng(0).normal(size=150) + 1.5 * (np.arange(150) >= 90)
    prior = pr.BreakPrior(hazard=0.01, rate=(rate / 4, 1 / 4))
    found = pr.find_breaks(np.round(rate + rate**0.5 * errors), family="poisson", prior=prior)
    limit = pr.BreakPrior(hazard=0.01, center=0, sigma=1, shape=1e7, level_scale=2)
    expected = pr.find_breaks(errors, trend=False, lags=0, prior=limit)
    np.testing.assert_allclose(found.probability, expected.probability, atol=1e-3)


@pytest.mark.parametrize("family", PRIORS)
@pytest.mark.parametrize("max_breaks", [None, 2])
def test_the_default_average_matches_enumeration(family, max_breaks):
    y = simulate(np.random.default_rng(1), family, 9)
    found = pr.find_breaks(y, family=family, lags=0, max_breaks=max_breaks)
    assert found.models["hazard"].nunique() > 1
    assert found.models["weight"].sum() == pytest.approx(1)
    assert_matches(found, posterior(y, models_of(found), None, 2, max_breaks))


def test_orders_of_lags_are_weighed_on_the_same_values(monkeypatch):
    monkeypatch.setattr(normal_defaults, "_ROWS_PER_TERM", 2)
    y = np.array([0.1, 0.9, 1.4, 2.6, np.nan, 3.3, 9.0, 9.5, 10.7, 11.0])
    found = pr.find_breaks(y)
    assert set(found.models["lags"]) == {0, 1, 2}
    # A value that lacks its lags is Student about the last, moved on by the median step.
    rows = np.flatnonzero(~np.isnan(y))
    drift = np.median(np.diff(y[rows]) / np.diff(rows))
    errors = np.diff(y[rows]) - drift * np.diff(rows)
    widths = np.quantile(abs(errors), 0.75) / 1.6268 * np.sqrt(1 + np.diff(rows))
    densities = np.zeros(len(y))
    densities[0] = stats.t.logpdf(y[0], 2, np.nanmean(y), np.nanstd(y))
    densities[rows[1:]] = stats.t.logpdf(errors, 2, 0, widths)
    lacking = {0: [], 1: [0, 5], 2: [0, 1, 5, 6]}
    models = models_of(found, lambda lags: densities * np.isin(np.arange(len(y)), lacking[lags]))
    assert_matches(found, posterior(y, models, None, 2))


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_an_outlier_is_a_gap_with_a_density_of_its_own(family):
    y = np.array([3, 5, 4, 2, 4, 3, 90, 5, 3, 4, 2, 4.0])
    gapped, prior = np.where(y == 90, np.nan, y), PRIORS[family]
    options = {"family": family, "trend": False, "lags": 0}
    found = pr.find_breaks(y, prior=replace(prior, outlier=4), **options)
    expected = posterior(gapped, [Model(prior)], min_length=2)
    expected["filtered"] = posterior(y, [Model(prior)], min_length=2)["filtered"]
    expected["log_evidence"] += {
        "normal": stats.t.logpdf(90, 2, np.nanmean(gapped), np.nanstd(gapped)),
        "poisson": stats.nbinom.logpmf(90, 1, 1 / (1 + 39.5 / 11)),
    }[family]
    assert_matches(found, expected)
    assert pr.find_breaks(y, prior=prior, **options).outliers.size == 0


def test_the_summary_matches_enumeration():
    y = np.array([0.2, -0.4, 0.1, 2.0, 3.9, 4.4, 4.1, -1.0, -3.2, -2.7, -3.0])
    table = pr.find_breaks(y, trend=False, lags=0, prior=NORMAL).summary(prob=0.8)
    probability = posterior(y, [Model(NORMAL)], min_length=2)["probability"]
    assert table["position"].tolist() == [3, 7]
    for row, (low, high) in zip(table.itertuples(), [(0, 5), (5, 11)], strict=True):
        mass = min(probability[low:high].sum(), 1)
        spans = [(a, b) for a in range(low, row.position + 1) for b in range(row.position, high)]
        enough = [(a, b) for a, b in spans if probability[a : b + 1].sum() >= 0.8 * mass]
        assert row.probability == pytest.approx(mass, abs=1e-10)
        assert (row.lower, row.upper) in enough
        assert row.upper - row.lower == min(b - a for a, b in enough)
    np.testing.assert_allclose(table["mean_after"], [y[3:7].mean(), y[7:].mean()])
    np.testing.assert_allclose(table["sd_before"], [y[:3].std(ddof=1), y[3:7].std(ddof=1)])


def test_a_break_that_a_limit_saves_for_later_is_not_lost():
    # Until the second shift, a start there is thousands of nats behind one at the first.
    y = np.random.default_rng(0).normal(np.repeat([0, 50, 5000], [200, 300, 200]))
    found = pr.find_breaks(y, trend=False, lags=0, prior=NORMAL, max_breaks=1)
    segment = Model(NORMAL).segment_function(y, None)
    assert found.positions.tolist() == [500]
    expected = segment(0, 500)[0] + segment(500, 700)[0] + np.log(0.25 / (1 + 697 * 0.25))
    assert found.log_evidence == pytest.approx(expected, rel=1e-8)


CASES = [
    ("normal", False, 0),
    ("normal", True, 0),
    ("normal", True, 2),
    ("poisson", False, 0),
    ("negative_binomial", False, 0),
    ("bernoulli", False, 0),
]


@pytest.mark.parametrize(("family", "trend", "lags"), CASES)
def test_the_ceiling_is_above_every_later_end_and_not_far(family, trend, lags):
    rng, prior = np.random.default_rng(2), PRIORS[family]
    y = simulate(rng, family, 400, length=400, gaps=0.05, spread=0.5)
    prior = replace(prior, jump_scale=3.0) if lags else prior
    segments = SegmentModel(prior, 0.0, trend, lags).segments(Observations.of(y))
    starts, row = np.array([0, 5, 12, 40]), 40
    state = segments.begin(4)
    segments.tabulate(starts, state, range(row), False)
    ceiling = segments.ceiling(starts[:3], state[..., :3], row)
    table, _ = segments.tabulate(starts, state, range(row, 400), False)
    slack = ceiling - (table[:, :3] - table[:, 3:]).max(axis=0)
    assert (slack >= 0).all()
    assert slack.max() < 12


@pytest.mark.parametrize(("family", "trend", "lags"), CASES)
@pytest.mark.parametrize("tolerance", [thinning.TOLERANCE, 1e-3])
def test_pruning_stays_within_the_bound_it_reports(family, trend, lags, tolerance, monkeypatch):
    y = simulate(np.random.default_rng(3), family, 900, length=70, gaps=0.02, spread=4)
    options = {"family": family, "trend": trend, "lags": lags, "min_length": 12}
    monkeypatch.setattr(forward, "BLOCK", 8)
    with patch.object(thinning, "TOLERANCE", 0.0), patch.object(averaging, "NEGLIGIBLE", 1e-300):
        exact = pr.find_breaks(y, **options)
        filtered = exact.filtered
    monkeypatch.setattr(thinning, "TOLERANCE", tolerance)
    monkeypatch.setattr(thinning, "_FAINT", 0.0)
    monkeypatch.setattr(averaging, "NEGLIGIBLE", 1e-300)
    pruned = pr.find_breaks(y, **options)
    assert exact.dropped < 1e-200 < pruned.dropped < tolerance * len(y)
    bound = pruned.dropped + 1e-10
    assert -1e-10 < -np.expm1(pruned.log_evidence - exact.log_evidence) < bound
    assert abs(pruned.probability - exact.probability).max() < bound
    assert abs(pruned.filtered - filtered).max() < bound
    assert abs(pruned.count - exact.count).max() < bound


@pytest.mark.parametrize(("family", "trend", "lags"), CASES)
@pytest.mark.parametrize("max_breaks", [None, 2])
def test_merging_stays_within_the_error_it_reports(family, trend, lags, max_breaks, monkeypatch):
    y = simulate(np.random.default_rng(3), family, 1200, length=500, gaps=0.02, spread=0.4)
    options = {"family": family, "trend": trend, "lags": lags, "max_breaks": max_breaks}
    exact = pr.find_breaks(y, **options)
    monkeypatch.setattr(layers, "EXACT_ROWS", 0)
    monkeypatch.setattr(layers, "MOST_STARTS", 160)
    merged = pr.find_breaks(y, **options)
    assert exact.dropped < 1e-5 < merged.dropped < 0.3
    assert 0 < abs(merged.probability - exact.probability).max() < merged.dropped
    assert abs(merged.count - exact.count).max() < merged.dropped
    mean = float(merged.count @ merged.count["n_breaks"])
    assert mean == pytest.approx(float(merged.probability.sum()), rel=1e-9)
    assert "Bounding the work" in repr(merged)
    monkeypatch.setattr(forward, "MOST_KEPT", 0)
    np.testing.assert_allclose(pr.find_breaks(y, **options).fitted, merged.fitted, rtol=1e-12)


def test_models_left_out_count_as_dropped(monkeypatch):
    y = simulate(np.random.default_rng(4), "normal", 300, length=100)
    monkeypatch.setattr(averaging, "NEGLIGIBLE", 1e-30)
    exact = pr.find_breaks(y)
    monkeypatch.setattr(averaging, "NEGLIGIBLE", 0.05)
    rough = pr.find_breaks(y)
    assert 1e-6 < abs(rough.probability - exact.probability).max() < rough.dropped < 0.2


def test_a_long_series_count_has_the_mean_that_its_probabilities_add_to():
    y = simulate(np.random.default_rng(5), "normal", 5000, length=40)
    found = pr.find_breaks(y)
    assert float(found.count.sum()) == pytest.approx(1, abs=1e-9)
    mean = float(found.count @ found.count["n_breaks"])
    assert mean == pytest.approx(float(found.probability.sum()), rel=1e-9)
    assert found.count[:50].sum() == 0  # so the band of counts has moved far


def test_a_limit_that_hardly_binds_changes_nothing():
    # The two run on different layers: one for each hazard, and one for each count.
    y = simulate(np.random.default_rng(6), "normal", 200, length=50)
    free, limited = pr.find_breaks(y), pr.find_breaks(y, max_breaks=30)
    for name in ("probability", "filtered", "fitted", "log_evidence", "positions"):
        np.testing.assert_allclose(getattr(limited, name), getattr(free, name), atol=1e-9)
    np.testing.assert_allclose(limited.count, free.count[:31], atol=1e-12)


def test_appending_values_leaves_the_filter_as_it_was():
    y = simulate(np.random.default_rng(7), "normal", 150, length=30)
    whole, part = (pr.find_breaks(x, trend=True, lags=1, prior=NORMAL) for x in (y, y[:91]))
    np.testing.assert_allclose(whole.filtered[:91], part.filtered, atol=1e-12)
