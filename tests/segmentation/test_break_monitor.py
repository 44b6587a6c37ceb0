"""The monitor of breaks, against sums over every segmentation."""

import pickle
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_regimes as pr

HAZARD = 0.1
RNG = np.random.default_rng(5)
NOISE = RNG.normal(size=1200)


def normal_evidence(y):
    return stats.multivariate_t(np.zeros(len(y)), np.eye(len(y)) + 9, df=4).logpdf(y)


def poisson_evidence(y):
    shape = 2 + y.sum()
    return special.gammaln(shape) - shape * np.log(1 + len(y)) - special.gammaln(y + 1).sum()


def bernoulli_evidence(y):
    return special.betaln(1 + y.sum(), 2 + len(y) - y.sum()) - special.betaln(1, 2)


NORMAL = {"center": 0, "sigma": 1, "shape": 2, "level_scale": 3}
FAMILIES = {
    "normal": (NORMAL, normal_evidence, [0.1, -0.5, 0.3, 0.9, np.nan, 3.1, 2.2, 2.9, 0.4]),
    "poisson": ({"rate": (2, 1)}, poisson_evidence, [1, 0, 2, 1, np.nan, 6, 4, 7, 1]),
    "bernoulli": ({"probability": (1, 2)}, bernoulli_evidence, [0, 0, 1, 0, np.nan, 1, 1, 1, 0]),
}


def by_last_break(y, evidence):
    """Add up all segmentations. Only the last segment may be shorter than two rows."""
    masses = np.zeros(len(y))
    for breaks in (x for k in range(len(y)) for x in combinations(range(1, len(y)), k)):
        if (np.diff([0, *breaks]) >= 2).all():
            parts = (y[a:b][~np.isnan(y[a:b])] for a, b in pairwise([0, *breaks, len(y)]))
            prior = HAZARD ** len(breaks) * (1 - HAZARD) ** (len(y) - 1 - len(breaks))
            masses[max(breaks, default=0)] += prior * np.exp(
                sum(evidence(x) for x in parts if x.size)
            )
    return masses


@pytest.mark.parametrize("family", FAMILIES)
def test_the_latest_break_matches_enumeration(family):
    fields, evidence, y = FAMILIES[family]
    y, prior = np.array(y), pr.BreakPrior(hazard=HAZARD, **fields)
    live = pr.monitor(pr.find_breaks(y[:4], family=family, trend=False, lags=0, prior=prior))
    live.update(y[4:7])
    live.update(y[7])
    found, masses = live.update(y[8]), by_last_break(y, evidence)
    np.testing.assert_allclose(found[1:], masses[1:] / masses.sum(), atol=1e-12)
    assert live.changed(4) == pytest.approx(masses[-4:].sum() / masses.sum())
    assert live.log_score == pytest.approx(
        np.log(masses.sum() / by_last_break(np.r_[y[:-1], np.nan], evidence).sum())
    )


def test_a_regression_with_a_trend_and_lags_matches_the_filter_of_the_whole_series():
    y, X = NOISE[:90] + 2 * (np.arange(90) > 70), NOISE[100:190, None]
    y[[20, 75]] = np.nan
    scales = {"slope_scale": 0.1, "lag_scale": 0.3, "jump_scale": 2, "coef_scale": 1}
    prior = pr.BreakPrior(hazard=0.02, **NORMAL | scales | {"sigma": (0.5, 2)})
    options = {"trend": True, "lags": [2], "prior": prior}
    live, found = pr.monitor(pr.find_breaks(y[:60], X[:60], **options)), []
    for value, row in zip(y[60:], X[60:], strict=True):
        live.update(value, X=row)
        found.append(live.changed(1))
    np.testing.assert_allclose(found, pr.find_breaks(y, X, **options).filtered[60:], atol=1e-9)


def test_merging_old_starts_bounds_memory_and_costs_little():
    y, prior = NOISE + 0.5 * (np.arange(1200) > 1100), pr.BreakPrior(hazard=0.002, **NORMAL)
    options = {"trend": False, "lags": 0, "min_length": 1, "prior": prior}
    live = pr.monitor(pr.find_breaks(y[:300], **options))
    live.update(y[300:-1])
    assert len(live._standing.state[0][0].rows) < 180
    live.update(y[-1])
    expected = pr.find_breaks(y, **options).probability[-150:].sum().item()
    assert live.changed(150) == pytest.approx(expected, abs=0.08)
    assert live.changed(1) == pytest.approx(
        pr.find_breaks(y, **options).filtered[-1].item(), rel=0.02
    )


def test_a_shift_is_found_within_a_few_rows_and_a_spike_is_not_a_break():
    live = pr.monitor(pr.find_breaks(NOISE[:200]))
    live.update(NOISE[200:260] + 9 * (np.arange(60) == 30))
    assert live.rows["changed"].max() < 0.5
    live.update(NOISE[260:268] + 2.5)
    assert live.changed() > 0.95
    after = pr.monitor(pr.find_breaks(NOISE[:220] + 3 * (np.arange(220) > 200)))
    assert (after.changed(), round(after.changed(50), 2)) == (0, 1)
    assert abs(live.probabilities.idxmax() - 260) <= 1


@pytest.mark.parametrize("family", ["normal", "negative_binomial"])
def test_lasting_terms_carry_on_and_a_monitor_survives_a_restart(family, tmp_path):
    dates = pd.date_range("2000-01-01", periods=240, freq="MS")
    raw = pd.DataFrame({"sale": np.where(NOISE[300:540] > 0.5, "yes", "no")}, dates)
    mean = (
        np.sin(np.arange(240) * np.pi / 6)
        + 0.8 * (raw["sale"] == "yes")
        + 1.0 * (dates.year > 2018)
    )
    y, tables = mean + 0.2 * NOISE[:240], {"common": raw}
    if family != "normal":
        tables["exposure"] = size = pd.Series(np.exp(NOISE[600:840] / 4), dates)
        rng = np.random.default_rng(0)
        y = pd.Series(rng.poisson(30 * size * np.exp(mean) * rng.gamma(50, 1 / 50, 240)), dates)

    def rows(kept):
        return {"y": y.iloc[kept]} | {key: x.iloc[kept] for key, x in tables.items()}

    live = pr.monitor(pr.find_breaks(**rows(slice(170)), family=family, season=12))
    live.update(**rows(np.r_[170:180, 185:228]))  # five months are skipped
    assert live.rows["changed"].max() < 0.5
    copies = pr.load(pr.save(live, tmp_path / "live.nc")), pickle.loads(pickle.dumps(live))
    with pytest.raises(ValueError, match="common= is missing"):
        live.update(1.0)
    found = live.update(**rows(slice(228, 234)))
    assert found.idxmax() == dates[228]
    for other in copies:
        pd.testing.assert_series_equal(other.update(**rows(slice(228, 234))), found)


def test_a_trend_follows_uneven_dates():
    days = np.cumsum(np.random.default_rng(1).integers(1, 9, 260))
    y = pd.Series(0.5 * days + NOISE[:260], pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    live = pr.monitor(pr.find_breaks(y[:150], spacing="dates"))
    for day, value in y[150:].items():
        live.update(value, time=day)
    assert live.changed(100) < 0.1
    with pytest.raises(ValueError, match="give time="):
        live.update(1.0)


def test_each_series_of_a_panel_is_followed_by_itself():
    frame = pd.DataFrame(
        {"calm": NOISE[:110], "moved": NOISE[200:310] + 4 * (np.arange(110) > 104)}
    )
    live = pr.monitor(pr.find_breaks(frame[:100]))
    live.update(frame[100:][["moved", "calm"]])
    alone = pr.monitor(pr.find_breaks(frame["moved"][:100]))
    np.testing.assert_allclose(live.probabilities.loc["moved"], alone.update(frame["moved"][100:]))
    assert (live.changed() > 0.5).to_dict() == {"calm": False, "moved": True}
    with pytest.raises(ValueError, match="without shared=True"):
        pr.monitor(pr.find_breaks(frame, shared=True))
