"""Counts: against enumeration, quadrature, NUTS and published fits."""

from itertools import combinations

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

import pymc_regimes as pr
from pymc_regimes._compat import get_group
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.posterior.checking.efficiency import standard_error
from pymc_regimes.posterior.forecasting.histograms import Histograms
from tests import oracles
from tests.helpers import assert_gradient_matches_differences, fit_of, sample, shared_table
from tests.likelihoods.discrete import (
    CHAINS,
    START,
    P,
    Z,
    assert_keeps_the_contract,
    draws_given_a_path,
    engine_of,
    quick_graphs,  # noqa: F401
    segment_evidence,
)
from tests.mcmc import LIMIT, assert_keeps_the_joint_law, assert_same_law, stack

YEARS = pd.Index(range(2001, 2008), name="year")
Y = pd.Series([0, 3, np.nan, 14, 9, 1, 400], YEARS)
EXPOSURE = pd.Series([1.0, 2.5, 0.7, 2.0, 1.5, 0.4, 50.0], YEARS)
X = pd.DataFrame({"heat": [3.1, 2.2, 4.0, 5.5, 2.9, 3.3, 4.4]}, YEARS)
RATE, DISPERSION = np.array([1.2, 7.0]), np.array([0.4, 0.01])
COEF = np.array([[-0.5, 0.2], [2.4, -0.1]])
VARIANTS = {
    "plain": {},
    "exposure": {"exposure": EXPOSURE},
    "predictors": {"X": X},
    "overdispersed": {"overdispersed": True},
    "all": {"X": X, "exposure": EXPOSURE, "overdispersed": True},
}
FIT = fit_of(y_rate=[RATE], y_coef=[COEF], y_dispersion=[DISPERSION])


def build(observed=Y, chain=lambda: P, **options):
    with pm.Model() as model:
        pr.SwitchingPoisson("y", chain(), observed=observed, **options)
    return model


def regimes(count):
    return lambda: pr.DirichletChain("c", count)


def laws(X=None, exposure=1.0, overdispersed=False):
    """Give the laws of `FIT`, time by regime."""
    rate = RATE if X is None else np.exp(COEF[:, 0] + np.asarray(X) * COEF[:, 1])
    mean = rate * np.reshape(exposure, (-1, 1))
    if overdispersed:
        return stats.nbinom(1 / DISPERSION, 1 / (1 + DISPERSION * mean))
    return stats.poisson(mean)


def enumerated(y, **options):
    table = np.nan_to_num(laws(**options).logpmf(np.asarray(y, float)[:, None]))
    return oracles.Enumeration(START, P, oracles.from_table(table), len(y))


def log_likelihood(model, fit=FIT, **new):
    return float(pr.log_likelihood(fit.copy(), model=model, kind="one_step", **new).sum())


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_likelihood_and_the_regimes_match_enumeration(variant):
    model, expected = build(**VARIANTS[variant]), enumerated(Y, **VARIANTS[variant])
    assert log_likelihood(model) == pytest.approx(expected.log_likelihood, rel=1e-10)
    assert_allclose(pr.state_probabilities(FIT, model=model), expected.probabilities(), atol=1e-10)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_kernels_keep_the_contract_on_a_panel(variant):
    options = {
        key: x if key == "overdispersed" else {"a": x, "b": x[:4]}
        for key, x in VARIANTS[variant].items()
    }
    assert_keeps_the_contract(build({"a": Y, "b": Y[:4] + 2}, regimes(3), **options))


@pytest.fixture(scope="module")
def tabulator():
    engine, _ = engine_of(build([0, 5, 255, 256, 10**4, 10**7], regimes(2), overdispersed=True))
    return engine, engine.records[engine.emissions[0]]


@given(log_rate=st.floats(-10, 17), log_dispersion=st.floats(-12, 3))
def test_the_table_is_scipys_at_any_scale(tabulator, log_rate, log_dispersion):
    (engine, law), rate, size = tabulator, np.exp(log_rate), np.exp(-log_dispersion)
    [values] = (engine.state.views[block] for block in engine.emissions)
    values["rate"][:], values["dispersion"][:] = rate, [1 / size, 1e-40]
    engine.tabulate()
    ways = -special.betaln(law.y + 1, size) - np.log(law.y + size)
    expected = ways - size * np.log1p(rate / size) - law.y * np.log1p(size / rate)
    assert_allclose(law.table[:, 0], expected, rtol=1e-8, atol=1e-6)
    assert_allclose(law.table[:, 1], stats.poisson.logpmf(law.y, rate), rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("power", [1.0, 0.4])
def test_a_segments_evidence_matches_quadrature(power):
    prior, cuts = pr.PoissonPrior(rate=(2.5, 0.7)), [0, 2, 3, 6]
    model = build(Y, lambda: pr.BreakChain("c", 1), exposure=EXPOSURE, prior=prior)
    evidence = segment_evidence(model, cuts, power)
    for i, j in combinations(range(len(cuts)), 2):
        y, exposure = Y[cuts[i] : cuts[j]], EXPOSURE.where(Y.notna())[cuts[i] : cuts[j]]
        rates = np.linspace(0, 80, 100_001)
        likelihood = (rates ** y.sum() * np.exp(-rates * exposure.sum())) ** power
        expected = integrate.simpson(likelihood * stats.gamma.pdf(rates, 2.5, 0, 1 / 0.7), x=rates)
        assert evidence[i, j] == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize("variant", ["exposure", "predictors", "overdispersed"])
def test_a_tempered_update_matches_a_grid(variant):
    """Few counts make the conditional law skewed, and far from the proposal."""
    y, x, power = np.array([0, 0, 4, 1.0]), np.array([0.5, 1.0, 3.0, 2.0]), 0.6
    u, v = (z.ravel() for z in np.meshgrid(*[np.linspace(-12, 6, 700)] * 2))
    if variant == "predictors":
        prior = pr.PoissonPrior(coef_mean=[0.7, -0.2], coef_scale=[1.5, 0.8])
        options, points = {"X": x}, np.column_stack([u, v])
        log_prior = stats.norm.logpdf(points, [0.7, -0.2], [1.5, 0.8]).sum(1)
        law = stats.poisson(np.exp(u + v * x[:, None]))
    else:
        prior = pr.PoissonPrior(rate=(0.8, 0.5), dispersion=(1.5, 2.0))
        options, points = {"exposure": x}, np.exp([u, v]).T
        log_prior = stats.gamma.logpdf(points, [0.8, 1.5], 0, [2.0, 0.5]).sum(1) + u + v
        mean = points[:, 0] * x[:, None]
        law = stats.poisson(mean)
        if variant == "overdispersed":
            options["overdispersed"] = True
            law = stats.nbinom(1 / points[:, 1], 1 / (1 + points[:, 1] * mean))
    weights = special.softmax(log_prior + power * law.logpmf(y[:, None]).sum(0))
    draws = draws_given_a_path(build(y, regimes(2), prior=prior, **options), 0, 20_000, power)
    found = np.column_stack([x[:, 0] for x in draws.values()])
    rng = np.random.default_rng(0)
    jitter = rng.uniform(-9 / 699, 9 / 699, (40_000, 2))  # within a cell of the grid
    exact = np.column_stack([u, v])[rng.choice(len(u), 40_000, p=weights)] + jitter
    exact = exact if variant == "predictors" else np.exp(exact)
    assert_same_law(found[None], exact[None, :, : found.shape[1]])


@pytest.mark.parametrize("variant", ["predictors", "overdispersed"])
def test_relocating_breaks_alone_finds_the_exact_law_of_the_partition(variant):
    y, x, power = np.array([0, 1, 9, np.nan, 4, 0, 2.0]), np.array([0, 1, 2, 0, -1, 1, 0.5]), 0.7
    u, v = (z.ravel() for z in np.meshgrid(*[np.linspace(-10, 5, 300)] * 2))
    if variant == "predictors":
        options = {"X": x, "prior": pr.PoissonPrior(coef_mean=[0.7, -0.2], coef_scale=0.8)}
        log_prior = stats.norm.logpdf([u - 0.7, v + 0.2], 0, 0.8).sum(0)
        law = stats.poisson(np.exp(u + v * x[:, None]))
    else:
        options = {"overdispersed": True, "prior": pr.PoissonPrior((2, 0.5), dispersion=(2, 2))}
        log_prior = stats.gamma.logpdf(np.exp([u, v]).T, 2, 0, [2, 0.5]).sum(1) + u + v
        law = stats.nbinom(np.exp(-v), special.expit(-u - v))
    terms, stay = power * np.nan_to_num(law.logpmf(y[:, None])), np.array([0.5, 0.9, 1.0])
    partitions, log_weights = np.array(list(combinations(range(1, 7), 2))), []
    for breaks in partitions:
        evidence = [special.logsumexp(log_prior + x.sum(0)) for x in np.split(terms, breaks)]
        log_weights.append(sum(evidence) + (np.diff([0, *breaks, 7]) - 1) @ np.log(stay))

    engine, _ = engine_of(build(y, lambda: pr.BreakChain("c", 2), **options))
    engine.state.views[engine.chain]["stay"][:] = special.logit(stay[:2])
    engine.paths[:], engine.power[()] = [0, 0, 1, 1, 2, 2, 2], power
    engine.tabulate()
    update, visits = engine.program("update", engine.emissions), []
    for _ in range(15_000):
        update()
        visits.append(np.searchsorted(engine.paths, [1, 2]))
    found = (np.array(visits)[:, None] == partitions).all(-1)[None].astype(float)
    errors = found.mean((0, 1)) - special.softmax(log_weights)
    assert (abs(errors) < LIMIT * standard_error(found)).all()


def joint_model(variant, chain):
    x = np.array([-1.0, 0.5, 2.0, 1.0])
    prior = pr.PoissonPrior(rate=(1.5, 0.8), dispersion=(2.0, 3.0))
    options = {
        "exposure": [0.5, 1.0, 2.0, 0.3],
        "overdispersed": variant in ("overdispersed", "all"),
    }
    if variant in ("predictors", "all"):
        prior = pr.PoissonPrior(None, [0.0, 0.2], [0.8, 0.4], prior.dispersion)
        options["X"] = x
    return build([1, 0, 3, 2], chain, prior=prior, **options)


@pytest.mark.parametrize(
    ("variant", "size"),
    [
        ("all", 1500),
        *(pytest.param(x, 20_000, marks=pytest.mark.slow) for x in list(VARIANTS)[1:]),
    ],
)
def test_the_updates_keep_the_joint_law(variant, size):
    with joint_model(variant, regimes(2)) as model:
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs()], size)


@pytest.mark.parametrize(
    ("variant", "size"),
    [
        ("exposure", 1500),
        *(pytest.param(x, 15_000, marks=pytest.mark.slow) for x in list(VARIANTS)[1:]),
    ],
)
def test_an_unknown_count_keeps_the_joint_law(variant, size):
    with joint_model(variant, lambda: pr.DirichletChain("c", max_states=3)) as model:
        assert_keeps_the_joint_law(model, [pr.SplitMerge()], size)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["exposure", "all"])
@pytest.mark.parametrize("count", ["n_breaks", "max_breaks"])
def test_breaks_keep_the_joint_law(variant, count):
    with joint_model(variant, lambda: pr.BreakChain("c", **{count: 2}, stay=(2, 1))) as model:
        step = pr.RegimeGibbs() if count == "n_breaks" else pr.SplitMerge()
        assert_keeps_the_joint_law(model, [step], 10_000)


@pytest.mark.slow
@pytest.mark.parametrize("variant", list(VARIANTS)[1:])
def test_gibbs_agrees_with_nuts(variant):
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(5, 2, 80), rng.uniform(0.5, 2, 80)
    y = rng.poisson(exposure * np.repeat([2.0, 15.0], 40) * np.exp(0.1 * (x - 5))).astype(float)
    y[[3, 50]] = np.nan
    given = {"X": x, "exposure": exposure, "overdispersed": True}
    options, fits = {key: given[key] for key in VARIANTS[variant]}, []
    for sampler in ("gibbs", "nuts"):
        chain = pr.Chain([[0.95, 0.05], [0, 1]], [1, 0], end=1)
        with build(y, lambda chain=chain: chain, sampler=sampler, **options) as model:
            fit = sample(2000, tune=1000, nuts_sampler="pymc")
        assert ("diverging" in fit.sample_stats) == (sampler == "nuts")
        fits.append(stack(fit, [rv.name for rv in model.free_RVs]))
    assert_same_law(*fits)


@pytest.mark.parametrize("overdispersed", [False, True])
def test_one_update_reaches_millions_and_zeros_from_the_default_values(overdispersed):
    x, path = np.tile(np.linspace(0, 1, 50), 2), np.repeat([0, 1], 50)
    y = np.random.default_rng(0).poisson(3e6 * np.exp(4 * x) * (path == 0))
    model = build(y, regimes(2), X=x, overdispersed=overdispersed)
    draws = draws_given_a_path(model, path, 40)
    assert_allclose(draws["coef"][1, 0], [np.log(3e6), 4], atol=0.4 if overdispersed else 1e-3)
    assert np.exp(draws["coef"][1:, 1] @ [1, 0.5]).max() < 0.2
    if overdispersed:
        assert draws["dispersion"][-1, 0] < 1e-6


@pytest.mark.parametrize(
    ("chain", "overdispersed"),
    [(name, i % 2 == 1) for i, name in enumerate(CHAINS)]
    + [pytest.param(name, i % 2 == 0, marks=pytest.mark.slow) for i, name in enumerate(CHAINS)],
)
def test_it_samples_forecasts_and_dates_changes_on_every_chain(chain, overdispersed):
    y = np.random.default_rng(0).poisson(np.repeat([0.0, 2e6], 30))
    with build(y, CHAINS[chain], overdispersed=overdispersed):
        fit = sample(100, tune=100, chains=1)
        starts = pr.changepoints(fit).start
        outlook = pr.forecast(fit, 1, random_seed=0, **{"Z": Z[60:]} if chain == "logit" else {})
    assert "diverging" not in fit.sample_stats  # no part of it went to NUTS
    assert int(starts[1:].idxmax()) == 30
    assert outlook.predictions["y"].dtype == np.int64
    assert float(outlook.quantiles(0.6)[0]) == pytest.approx(2e6, rel=0.005)


def test_one_break_in_the_coal_disasters_falls_near_1890():
    with build(pr.datasets.load("coal_disasters"), lambda: pr.BreakChain("c", 1)):
        fit = sample(200, tune=100)
        assert pr.changepoints(fit, state=0).end.sel(time=slice(1885, 1895)).sum() > 0.9
        assert_allclose(pr.summary(fit).regimes["mean"], [3.1, 0.93], rtol=0.06)


@pytest.mark.parametrize("variant", ["exposure", "all"])
def test_forecasts_scores_and_residuals_match_scipy(variant):
    options, counts = VARIANTS[variant], np.arange(2000)
    future = {"exposure": np.array([3.0, 0.0])} | ({"X": [[2.0], [5.0]]} if "X" in options else {})
    many = fit_of(y_rate=[RATE] * 20, y_coef=[COEF] * 20, y_dispersion=[DISPERSION] * 20)
    with build(**options):
        outlook = pr.forecast(many, 2, random_seed=0, **future)
        residuals = pr.residuals(FIT)
    expected = enumerated(Y, **options)
    ahead = laws(**future, overdispersed="overdispersed" in options)
    pmf = ahead.pmf(counts[:, None, None])[:, 0] @ (expected.probabilities()[-1] @ P)
    scores = outlook.score([12, 0])
    assert outlook.exact.all()
    assert_allclose(scores["mean"], [pmf @ counts, 0], atol=1e-7)
    assert_allclose(scores["log_score"], [np.log(pmf[12]), 0], atol=1e-9)
    assert_allclose(scores["crps"].iloc[0], ((pmf.cumsum() - (counts >= 12)) ** 2).sum(), 1e-7)
    assert_array_equal(outlook.quantiles(0.3), [np.searchsorted(pmf.cumsum(), 0.3), 0])
    assert not outlook.predictions["y"].sel(time=2009).any()
    low, high = (
        (laws(**options).cdf(Y.to_numpy()[:, None] - i) * expected.probabilities("predicted")).sum(
            1
        )
        for i in (1, 0)
    )
    found = special.ndtr(residuals.to_numpy())
    assert_array_equal((low <= found) & (found <= high), Y.notna())


@given(st.integers(0, 10**6), st.booleans())
def test_histograms_add_up_to_scipys_distribution_functions(seed, is_overdispersed):
    rng = np.random.default_rng(seed)
    weights, means = rng.dirichlet(np.full(6, 0.2), 2), 10 ** rng.uniform(-4, 2.5, (2, 3, 2))
    sizes, x = 10 ** rng.uniform(-0.5, 6, (1, 3, 2)), np.array([[-1, 0, 1, 7.5, 300, 1e100]])
    parameters = [sizes, sizes / (sizes + means)] if is_overdispersed else [means]
    law = (stats.nbinom if is_overdispersed else stats.poisson)(*parameters)
    each = law.cdf(np.minimum(x[0], 1e9)[:, None, None, None]).reshape(-1, 2, 6)
    sums = Histograms(2, 10**6, 3)
    assert sums.add(weights.reshape(2, 3, 2), parameters)
    assert_allclose(sums.cdf(x), (each * weights).sum(-1).T, atol=1e-9)
    assert not Histograms(2, 10**6, 3).add(weights.reshape(2, 3, 2), [means + 1e6])


def test_new_data_meet_their_own_exposures():
    options, whole = VARIANTS["all"], enumerated(Y, **VARIANTS["all"])
    model = build(Y[:4], X=X[:4], exposure=EXPOSURE[:4], overdispersed=True)
    for new in (
        {"later": Y[4:], "X": X[4:], "exposure": EXPOSURE[4:][::-1]},
        {"observed": Y, "X": X, "exposure": EXPOSURE.tolist()},
    ):
        assert log_likelihood(model, **new) == pytest.approx(whole.log_likelihood)
    held = log_likelihood(model, observed=Y, X=X, exposure=2.0)
    assert held == pytest.approx(enumerated(Y, **options | {"exposure": 2.0}).log_likelihood)


def test_every_form_of_a_panels_exposure_gives_the_same():
    counts = pd.DataFrame({"a": Y, "b": Y.to_numpy()[::-1]})
    exposure = pd.DataFrame({"a": EXPOSURE, "b": 2 * EXPOSURE})
    expected = sum(enumerated(counts[x], exposure=exposure[x]).log_likelihood for x in counts)
    for form in (exposure[["b", "a"]], exposure.to_numpy().T, exposure.unstack(), dict(exposure)):
        model = build(counts, exposure=form)
        assert log_likelihood(model) == pytest.approx(expected)
    means = pr.forecast(FIT, model=model, exposure={"b": 0.0, "a": 1.0}).summary()["mean"]
    assert means["b"].item() == 0
    assert means["a"].item() == pr.forecast(FIT, model=model, exposure=1).summary()["mean"].iloc[0]


def test_each_series_may_have_one_exposure_for_all_times():
    counts, sizes = {"a": Y, "b": Y[2:5]}, {"b": 3.0, "a": 0.5}
    expected = sum(enumerated(y, exposure=sizes[x]).log_likelihood for x, y in counts.items())
    for form in (sizes, pd.Series(sizes), [[0.5], [3.0]]):
        model = build(counts, exposure=form)
        assert log_likelihood(model) == pytest.approx(expected)
    medians = pr.forecast(FIT, 2, model=model, exposure={"b": 0.0, "a": 100.0}).quantiles(0.5)
    assert (medians > 0).values.tolist() == [[True, True], [False, False]]


def test_an_exposure_in_pm_data_can_be_set():
    with pm.Model() as model:
        pr.SwitchingPoisson("y", P, exposure=pm.Data("size", np.ones(7)), observed=Y)
        pm.set_data({"size": EXPOSURE.to_numpy()})
    assert log_likelihood(model) == pytest.approx(enumerated(Y, exposure=EXPOSURE).log_likelihood)
    outlook = pr.forecast(FIT, model=model, exposure=[0.0])
    assert outlook.quantiles(0.99).item() == 0


@pytest.mark.parametrize("overdispersed", [False, True])
def test_no_exposure_makes_a_gap_and_spoils_no_gradient(overdispersed):
    exposure = EXPOSURE.where(Y != 0, 0).where(Y.notna())
    model = build(exposure=exposure, overdispersed=overdispersed, sampler="nuts")
    expected = enumerated(Y.where(Y != 0), exposure=EXPOSURE, overdispersed=overdispersed)
    assert log_likelihood(model) == pytest.approx(expected.log_likelihood)
    assert_gradient_matches_differences(model)


@settings(max_examples=20)
@given(st.floats(-6, 6), st.floats(-3, 3), st.floats(-2000, 2000))
def test_the_default_prior_ignores_the_units(log_size, log_unit, shift):
    size, unit = 10**log_size, 10**log_unit

    def density(name, value, **options):
        return build(**options).compile_logp(mode=NUMPY_MODE)({name: value})

    before = density("y_rate_log__", np.log(RATE), exposure=EXPOSURE)
    after = density("y_rate_log__", np.log(RATE / size), exposure=EXPOSURE * size)
    assert after == pytest.approx(before, rel=1e-9)
    moved = np.column_stack([COEF @ [1, -shift] - np.log(size), COEF[:, 1] / unit])
    after = density("y_coef", moved, exposure=EXPOSURE * size, X=(X + shift) * unit)
    before = density("y_coef", COEF, exposure=EXPOSURE, X=X)
    assert after - 2 * np.log(unit) == pytest.approx(before, rel=1e-7)


def test_known_regimes_dims_and_the_summary():
    known = ["high", "high", None, "low", "low", None, None]
    with pm.Model(coords={"year": YEARS, "regime": ["low", "high"]}):
        options = {"exposure": EXPOSURE, "overdispersed": True}
        pr.SwitchingPoisson("y", P, observed=Y, known=known, dims="year", **options)
        assert pr.viterbi(FIT).values[[0, 1, 3, 4]].tolist() == [1, 1, 0, 0]
        table = pr.summary(FIT).regimes
    assert_allclose(table[["rate", "dispersion"]].T, [RATE, DISPERSION])
    assert_allclose(table["mean"], RATE * EXPOSURE[Y.notna()].mean())


def test_a_backtest_cuts_the_exposure_at_each_origin():
    def fixed(y, exposure):
        assert exposure.index.equals(y.index)
        return pm.do(build(y, exposure=exposure), {"y_rate": RATE})

    table = pr.backtest(fixed, Y, exposure=EXPOSURE[::-1], initial=4, progressbar=False)
    whole = enumerated(Y, exposure=EXPOSURE)
    assert_allclose(table["log_score"], np.diff([whole.log_density(slice(t)) for t in range(4, 8)]))


def changed(series, value):
    return series.mask(series.index == 2004, value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": changed(Y, -1)}, r"observed is -1.0 at row 3 \(2004\).*whole numbers"),
        ({"observed": [Y, changed(Y, 1e6 + 0.5)]}, r"1000000.5 at row 3 \(2004\) of series 1"),
        ({"observed": pd.Categorical(["a", "b"])}, "categories.*SwitchingCategorical"),
        ({"observed": Y * np.nan}, "no values.*PoissonPrior"),
        ({"exposure": changed(EXPOSURE, -2)}, r"exposure is -2 at row 3 \(2004\).*logarithm"),
        ({"exposure": changed(EXPOSURE, 0)}, r"observed is 14 at row 3 \(2004\).*exposure is 0"),
        ({"exposure": changed(EXPOSURE, np.nan)}, r"exposure is NaN at row 3 \(2004\)"),
        ({"exposure": [1.0, 2.0]}, "exposure has 2 rows, but observed has 7"),
        ({"prior": pr.PoissonPrior(coef_scale=1.0)}, "there is no X"),
        ({"prior": pr.PoissonPrior(rate=(1, 1)), "X": X}, "there is an X"),
    ],
)
def test_bad_input_is_refused_with_its_place(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**options)


def test_bad_new_data_are_refused_with_their_place():
    with build(exposure=EXPOSURE):
        for new, message in [
            ({}, "exposure= is missing"),
            ({"exposure": [1, 2]}, "one row for each of the 1 new steps"),
            ({"later": [1, -2], "exposure": 1}, "later is -2.0 at row 1"),
            ({"later": [1, 2], "exposure": [1, 0, 1]}, "later is 2 at row 1.*exposure is 0"),
            ({"observed": [0.5, 2], "exposure": 1}, "observed is 0.5 at row 0"),
            ({"observed": [1, 2], "exposure": 0}, "observed is 1 at row 0.*exposure is 0"),
        ]:
            with pytest.raises(ValueError, match=message):
                pr.forecast(FIT, **new)
        with pytest.raises(ValueError, match=r"actual is 2.5 at row 0 \(2008\)"):
            pr.forecast(FIT, exposure=1).score([2.5])
    with pytest.raises(ValueError, match="the model has no exposure"):
        pr.forecast(FIT, model=build(), exposure=1)


def earthquakes():
    return shared_table("earthquakes", index_col=0)["earthquakes"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("starts", "least"),
    [
        ([20], 391.9189),
        ([15, 25], 342.3183),
        ([10, 20, 30], 329.4603),
        ([11, 14, 20, 30], 327.8316),
    ],
)
def test_the_greatest_likelihoods_of_the_earthquakes_are_zucchini_and_macdonalds(starts, least):
    size = len(starts)
    with pm.Model() as model:
        chain = pm.math.softmax(pm.Flat("logits", shape=(size, size)), axis=1)
        y = pr.SwitchingPoisson("y", chain, observed=earthquakes())
    cost = -model.logp([y])
    function = model.compile_fn([cost, *pytensor.grad(cost, model.value_vars)], mode=NUMPY_MODE)

    def objective(x):
        value, *slopes = function({"logits": x[size:].reshape(size, -1), "y_rate_log__": x[:size]})
        return value, np.r_[slopes[1], slopes[0].ravel()]

    start = np.r_[np.log(starts), 3 * np.eye(size).ravel()]
    best = optimize.minimize(objective, start, jac=True, method="BFGS", options={"gtol": 1e-7})
    assert best.fun == pytest.approx(least, abs=1e-4)
    if size == 3:
        assert_allclose(np.sort(np.exp(best.x[:3])), [13.146, 19.721, 29.714], atol=2e-3)


@pytest.mark.slow
def test_the_default_fit_of_the_earthquakes_has_their_rates_and_beats_one_regime():
    fits = {}
    for count in (1, 3):
        with build(earthquakes(), regimes(count)) as model:
            fits[count] = model, sample(1000)
    rates = get_group(fits[3][1], "posterior")["y_rate"].values.reshape(-1, 3)
    assert (abs(rates.mean(0) - [13.146, 19.721, 29.714]) < rates.std(0) / 2).all()
    assert pr.compare(fits).index[0] == 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_seat_belt_law_is_found(seed):
    drivers = shared_table("seatbelts", index_col=0)["drivers"]
    angle = 2 * np.pi * np.arange(len(drivers)) / 12
    season = pd.DataFrame({"cos": np.cos(angle), "sin": np.sin(angle)}, drivers.index)
    with build(drivers, lambda: pr.BreakChain("c", 2), X=season, overdispersed=True):
        start = pr.changepoints(sample(1000, seed=seed), state=2).start.to_series()
    assert str(start.idxmax()) in ("1983-01", "1983-02")
    assert start["1982-12":"1983-03"].sum() > 0.8
