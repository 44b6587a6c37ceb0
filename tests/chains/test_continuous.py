"""`ContinuousChain` against scipy's exponential, R's msm, and a discrete chain."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, expm_frechet
from scipy.stats import norm, poisson

import pymc_regimes as pr
from pymc_regimes.chains.continuous.visits import log_moves
from pymc_regimes.kernels.passes.exponential import exponential_gradients, exponentials
from tests.helpers import assert_gradient_matches_differences, observed_logp
from tests.studies.visits import GRADES, grades, lung_function

RATES = np.array([[0, 0.4, 0.1], [0.3, 0, 0.5], [0, 0, 0]])
TIMES = np.array([0.0, 0.3, 1.5, 1.6, 4.0])
Y = pd.Series([0.1, -0.4, 2.2, 1.7, 3.9], pd.Index(TIMES, name="years"))
MEANS = np.array([0.0, 2.0, 4.0])


def generator(rates):
    rates = rates * (1 - np.eye(len(rates)))
    return rates - np.diag(rates.sum(1))


def build(y=Y, rates=RATES, known=None, **options):
    with pm.Model() as model:
        chain = pr.ContinuousChain("c", 3, rates=rates, **options)
        pr.HiddenMarkov("y", chain, pm.Normal.dist(MEANS), observed=y, known=known)
    return model


def by_hand(y, Q=None):
    """Give the last filtered probabilities and the log-likelihood."""
    Q, mass = generator(RATES) if Q is None else Q, np.array([0.5, 0.5, 0])
    for gap, value in zip(np.diff(y.index, prepend=y.index[0]), y, strict=True):
        mass = mass @ expm(Q * gap) * (1 if np.isnan(value) else norm.pdf(value, MEANS))
    return mass / mass.sum(), np.log(mass.sum())


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 6), st.floats(-6, 3))
def test_the_exponential_and_its_derivative_are_scipys(seed, size, log_gap):
    rng, gap = np.random.default_rng(seed), 10**log_gap
    Q = generator(rng.lognormal(size=(size, size)) * (rng.random((size, size)) < 0.6))
    slopes, change = rng.normal(size=(size, size)), generator(rng.random((size, size)))
    arguments = Q[None, None], np.array([[gap]])
    np.testing.assert_allclose(exponentials(*arguments)[0, 0], expm(Q * gap), atol=1e-11)
    if Q.any():
        found = (exponential_gradients(*arguments, slopes[None, None]) * change).sum()
        expected = (expm_frechet(Q * gap, change * gap)[1] * slopes).sum()
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-8 * max(gap, 1))


def test_single_entries_are_those_of_the_matrices():
    gaps, Q = np.array([1e-6, 0.3, 9.9, 10.1, 80.0]), generator(RATES)
    for cell, weight in [(1, lambda P: P[0, 1]), (9 + 5, lambda P: P[1] @ Q[:, 2])]:
        expected = sum(np.log(weight(expm(Q * gap))) for gap in gaps)
        assert log_moves(Q, gaps, np.full(5, cell)) == pytest.approx(expected, rel=1e-9)


def test_equal_rates_give_the_poisson_law_to_full_relative_accuracy():
    gaps = np.array([1e-9, 0.3, 7.0, 300.0])
    found = exponentials(generator(2 * np.eye(6, k=1))[None, None], gaps[None])[0]
    np.testing.assert_allclose(found[:, 0, :5], poisson.pmf(range(5), 2 * gaps[:, None]), 1e-10)
    assert not np.tril(found, -1).any()


def cav(rates, emission=None, **options):
    Q = np.zeros((4, 4))
    Q[GRADES > 0] = rates
    with pm.Model() as model:
        chain = pr.ContinuousChain("c", 4, rates=Q, init=[1, 0, 0, 0], **options)
        law = pm.Categorical.dist(np.eye(4) if emission is None else emission)
        pr.HiddenMarkov("y", chain, law, observed=grades())
    return -2 * observed_logp(model)


def test_the_likelihoods_of_cav_are_msms():
    first = [0.25, 0.25, 0.166, 0.166, 0.166, 0.25, 0.25]
    best = [0.12787, 0.04250, 0.22512, 0.34261, 0.04021, 0.13062, 0.30648]
    misread = [[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]
    found = [cav(first, exact=3), cav(first), cav(best, exact=3)]
    found.append(cav([0.148, 0.0171, 0, 0.202, 0.081, 0, 0.126], misread, exact=[3]))
    expected = [4908.816768, 4833.006406, 3968.797893, 4296.915600]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)


def test_the_likelihood_of_fev_is_msms():
    (y, known), rates = lung_function(), np.exp([[0, -6, -9], [-np.inf, 0, -6], [-np.inf] * 3])
    with pm.Model() as model:
        chain = pr.ContinuousChain("c", 3, rates=rates, init=[1, 0, 0], exact=2)
        law = pm.Normal.dist([100, 54, 70], [16, 18, 20])
        pr.HiddenMarkov("y", chain, law, observed=y, known=known)
    assert -2 * observed_logp(model) == pytest.approx(52388.738194, abs=1e-5)


def test_with_even_spacing_it_is_a_discrete_chain():
    y, rates = Y.set_axis(2.5 * np.arange(5)), RATES + np.eye(3, k=-2)
    with pm.Model() as discrete:
        pr.HiddenMarkov("y", expm(2.5 * generator(rates)), pm.Normal.dist(MEANS), observed=y)
    model = build(y, rates)
    assert observed_logp(model) == pytest.approx(observed_logp(discrete), abs=1e-10)
    for result in (
        pr.state_probabilities,
        pr.stationary_probabilities,
        pr.residuals,
        lambda **x: pr.forecast(steps=2, **x).state_probabilities(),
    ):
        np.testing.assert_allclose(result(model=model), result(model=discrete), atol=1e-10)
    moves = [pr.transition_probabilities(model=m, span=x) for m, x in [(model, 5), (discrete, 2)]]
    np.testing.assert_allclose(*moves, atol=1e-12)


def test_results_are_in_units_of_time():
    model, Q = build(), generator(RATES)
    assert observed_logp(model) == pytest.approx(by_hand(Y)[1])
    np.testing.assert_allclose(pr.expected_durations(model=model), [2, 1.25, np.inf])
    np.testing.assert_allclose(pr.summary(model=model).regimes["duration"], [2, 1.25, np.inf])
    moves = pr.transition_probabilities(model=model, span=[0.5, 3])
    np.testing.assert_allclose(moves, [expm(0.5 * Q), expm(3 * Q)], atol=1e-12)
    ahead = pr.forecast(model=model, times=[4.5, 9]).state_probabilities()
    np.testing.assert_allclose(ahead, [by_hand(Y)[0] @ expm(x * Q) for x in (0.5, 5)], atol=1e-12)
    assert ahead["time"].values.tolist() == [4.5, 9]
    reached = pr.passage_probabilities(model=model, state=1, span=[0, 2.0]).sel(state=0)
    np.testing.assert_allclose(reached, [0, 0.8 * (1 - np.exp(-1))])


@pytest.mark.parametrize(("unit", "per_year"), [("year", 1), (None, 365.2425), ("12h", 730.485)])
def test_the_unit_changes_only_the_units(unit, per_year):
    dates = pd.Timestamp("2001-03-04", tz="Europe/Paris") + pd.to_timedelta(TIMES * 365.2425, "D")
    model = build(Y.set_axis(dates), RATES / per_year, unit=unit)
    assert observed_logp(model) == pytest.approx(by_hand(Y)[1])
    np.testing.assert_allclose(pr.expected_durations(model=model)[0], 2 * per_year)
    ahead = pr.forecast(model=model, times=[pd.Timedelta(days=365.2425)]).state_probabilities()
    np.testing.assert_allclose(ahead[0], by_hand(Y)[0] @ expm(generator(RATES)), atol=1e-9)


def test_the_default_prior_follows_the_unit():
    found = []
    for unit in (1, 0.001):
        with pm.Model() as model:
            pr.SwitchingNormal("y", pr.ContinuousChain("c", 2, unit=unit), observed=Y)
        found.append(pm.draw(model["c_rates"], 5, random_seed=0) / unit)
    np.testing.assert_allclose(*found)


def test_new_rows_bring_their_own_times():
    whole, start = build(), build(Y[:1.5])
    expected = pr.state_probabilities(model=whole)
    for new in ({"later": Y[1.6:]}, {"observed": Y}):
        np.testing.assert_allclose(pr.state_probabilities(model=start, **new), expected)
    live = pr.monitor(model=start)
    live.update(Y[1.6], time=1.6)
    live.update(Y[4.0:])
    np.testing.assert_allclose(live.probabilities, expected[-1])
    ahead = [
        x.state_probabilities()
        for x in (live.forecast(times=[6]), pr.forecast(model=whole, times=6))
    ]
    np.testing.assert_allclose(*ahead)
    assert observed_logp(pr.update(None, Y[1.6:], model=start)[0]) == pytest.approx(by_hand(Y)[1])
    table = pr.backtest(build, Y, initial=4, progressbar=False)
    assert table["log_score"].item() == pytest.approx(by_hand(Y)[1] - by_hand(Y[:1.6])[1])
    for guess in (lambda: pr.forecast(model=whole), lambda: pr.viterbi(model=whole, later=[1.0])):
        with pytest.raises(ValueError, match="cannot be guessed"):
            guess()


def test_each_series_of_a_panel_has_its_own_times():
    panel = {"a": Y, "b": Y[:1.5].set_axis([2.0, 2.1, 7.0])}
    model, Q = build(panel), generator(RATES)
    assert observed_logp(model) == pytest.approx(sum(by_hand(x)[1] for x in panel.values()))
    ahead = pr.forecast(model=model, times={"b": [8.0], "a": [6.0]}).state_probabilities()
    expected = [by_hand(panel[k])[0] @ expm(x * Q) for k, x in [("a", 2), ("b", 1)]]
    np.testing.assert_allclose(ahead[:, 0], expected)
    swapped = pr.state_probabilities(model=model, observed={"b": Y, "z": panel["b"], "a": Y})
    np.testing.assert_allclose(swapped.sel(series="b")[-1], by_hand(Y)[0])
    with pytest.raises(ValueError, match=r"6.0 after 7.0 in series 'b'"):
        pr.forecast(model=model, times=[6.0])


def test_an_exact_entry_has_a_density_and_cannot_hide_in_a_gap():
    y, Q = Y.mask(Y.index > 1.55), generator(RATES)
    model = build(y, exact=2, known=[None] * 4 + [2])
    mass = np.array([0.5, 0.5])
    for gap, value in zip(np.diff(TIMES[:3], prepend=0), y, strict=False):
        mass = mass @ expm(Q[:2, :2] * gap) * norm.pdf(value, MEANS[:2])
    assert observed_logp(model) == pytest.approx(np.log(mass @ expm(2.5 * Q[:2, :2]) @ Q[:2, 2]))
    with pytest.raises(ValueError, match="exact entry"):
        pr.residuals(model=model)
    ahead = pr.forecast(model=build(Y[:1.5], exact=2), times=[2.5]).state_probabilities()
    now = pr.state_probabilities(model=build(Y[:1.5], exact=2))[-1].values
    np.testing.assert_allclose(ahead[0], now @ expm(Q))


def test_a_forecast_of_measurements_is_for_the_living():
    dead = pd.Series([None] * 4 + [2], Y.index)
    panel, known = {"a": Y.mask(dead == 2), "b": Y[:1.5]}, {"a": dead, "b": dead[:1.5]}
    model = build(panel, exact=2, known=known)
    outlook = pr.forecast(model=model, times=[5.0], random_seed=0)
    alive = outlook.state_probabilities().values[1, 0, :2]
    np.testing.assert_allclose(outlook.summary()["mean"], [np.nan, alive @ MEANS[:2] / alive.sum()])
    assert (outlook.predictions["y"].isnull() == (outlook.predictions["y_state"] == 2)).all()
    np.testing.assert_allclose(pr.summary(model=model).regimes["mean"], [0, 2, np.nan])


@pytest.mark.parametrize("options", [{}, {"exact": 2, "Z": Y.to_frame("x"), "by_series": True}])
def test_the_gradient(options):
    with pm.Model() as model:
        chain = pr.ContinuousChain("c", 3, sampler="nuts", **options)
        pr.HiddenMarkov("y", chain, pm.Normal.dist(MEANS), observed={"a": Y, "b": Y / 2})
    assert_gradient_matches_differences(model)


def test_a_predictor_holds_over_the_gap_that_ends_at_its_row():
    y, Z = Y[:0.3], pd.DataFrame({"x": [5.0, -1.0]}, TIMES[:2])
    with pm.Model() as model:
        pr.HiddenMarkov(
            "y", pr.ContinuousChain("c", 3, Z, allowed=RATES > 0), pm.Normal.dist(MEANS), observed=y
        )
    coef = np.random.default_rng(0).normal(size=(3, 2, 2))
    rates = np.zeros((3, 3))
    rates[~np.eye(3, dtype=bool)] = np.exp(coef @ [1, -1]).ravel()
    fixed, Q = pm.do(model, {"c_coef": coef}), generator(rates * (RATES > 0))
    assert observed_logp(fixed) == pytest.approx(by_hand(y, Q)[1])
    durations = pr.expected_durations(model=fixed, Z=Z[::-1].reset_index(drop=True))
    np.testing.assert_allclose(durations[0, :2], -1 / np.diag(Q)[:2])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build({"ann": Y, "b": Y.set_axis([0, 1, 1, 2, 3.0])}), "'b'.* repeats 1.0"),
        (lambda: build(rates=RATES * [1, 0, 1], init=[1, 0, 0]), "Nothing can reach regime 1"),
        (lambda: build(known=[0, 2, 1, 1, 1]), r"\[1\] at row 2 \(1.5\).* only be in \[2\]"),
        (lambda: build(exact=1), "regime 1, which can be left"),
        (lambda: build(rates=-RATES), r"rates\[0, 1\] is -0.4"),
        (lambda: build(unit="year"), "are numbers"),
        (lambda: build(Y.set_axis(list("abcde"))), "'a', which is no time"),
        (lambda: build(init="stationary"), "2 never leads to regime 0"),
        (lambda: build(None), "learns its times"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_doubtful_times_are_pointed_out():
    table = pd.DataFrame({"who": [*"aaabb"], "t": [0, 2.5, 1.5, 0, 1], "y": Y.values})
    with pytest.warns(UserWarning, match="'a' run backwards: 1.5 comes after 2.5"):
        build(pr.panel(table, id="who", time="t")["y"])
    with pytest.warns(UserWarning, match="has no times"):
        build(Y.to_numpy())
