"""Panels of unequal series, known regimes, durations, and which chains pair with what."""

import itertools
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from tests import oracles
from tests.distributions.test_distributions import P2, Y, assert_model_matches
from tests.helpers import (
    assert_gradient_matches_differences,
    draw,
    observed_logp,
    sample,
    shared_table,
)
from tests.oracles import Enumeration
from tests.posterior.test_changepoints import assert_matches_enumeration

RNG = np.random.default_rng(0)
SERIES = {
    "long": pd.Series(RNG.normal(1, 1, 12), pd.date_range("2020-01-01", periods=12)),
    "single": pd.Series([0.4], pd.date_range("2021-05-01", periods=1)),
    "gappy": pd.Series(
        np.where(np.arange(10) == 6, 2.0, np.nan), pd.date_range("2019-01-01", periods=10)
    ),
    "short": pd.Series(RNG.normal(1, 1, 5), pd.date_range("2020-01-04", periods=5)),
}
LIKELIHOODS = {
    "hidden": lambda mu, y: pr.HiddenMarkov("y", P2, pm.Normal.dist(mu), observed=y),
    "ending": lambda mu, y: pr.HiddenMarkov(
        "y", pr.Chain(P2, end=1), pm.Normal.dist(mu), observed=y
    ),
    "autoregression": lambda mu, y: pr.SwitchingAR(
        "y", P2, mu, [0.5], 1, start="reduced", observed=y
    ),
    "state space": lambda mu, y: pr.StateSpace(
        "y", mu[0], 1, 1, 1, init_mean=mu[1], init_cov=1, observed=y
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.filterwarnings("ignore:.*cannot sum a gap out", "ignore:grad method was asked")
def test_a_panel_equals_its_series_one_by_one(name):
    def results(y):
        with pm.Model() as model:
            LIKELIHOODS[name](pm.Flat("mu", shape=2), y)
        point = {"mu": np.array([0.3, 1.5])}
        totals = np.r_[observed_logp(model, point), model.compile_dlogp(mode=NUMPY_MODE)(point)]
        with pm.do(model, point):
            arrays = [
                pr.residuals(),
                pr.forecast(steps=2, draws=2).score(np.ones((4, 2) if y is SERIES else 2))[
                    "log_score"
                ],
            ]
            if name == "state space":
                return totals, [pr.state_estimates()["mean"], *arrays]
            changes = pr.changepoints(state=1)
            found = [pr.state_probabilities(kind=kind) for kind in ("smoothed", "filtered")]
            return totals, [
                *found,
                pr.viterbi(),
                changes.start,
                changes.end,
                changes.count,
                changes.longest_run,
                *arrays,
            ]

    totals, together = results(SERIES)
    assert together[0]["date"].sel(series="short")[0] == SERIES["short"].index[0]
    for key, y in SERIES.items():
        own_totals, alone = results(y)
        totals -= own_totals
        for part, expected in zip(together[:-1], alone[:-1], strict=True):
            found = part.sel(series=key)
            if "time" in found.dims:
                assert (found[len(y) :].isnull() | (found[len(y) :] == -1)).all()
            np.testing.assert_allclose(found[: len(expected)], expected, atol=1e-12)
        if name != "autoregression":  # whose second step is scored by simulation
            np.testing.assert_allclose(together[-1].loc[key], alone[-1])
    np.testing.assert_allclose(totals, 0, atol=1e-10)


def test_lags_and_predictors_of_a_block_never_cross_series():
    tables = {key: (y.fillna(0) ** 2).to_frame("x") for key, y in SERIES.items() if len(y) != 10}
    series = {key: SERIES[key] for key in tables}
    values = {
        "c_coef": RNG.normal(size=(2, 1, 2)),
        "y_coef": RNG.normal(size=(2, 3)),
        "y_sigma": [1, 2.0],
    }

    def likelihood(y, X):
        with pm.Model() as model:
            chain, prior = pr.LogitChain("c", X, scale=1), pr.RegressionPrior((1, 1), 1)
            pr.SwitchingRegression("y", chain, X, lags=1, prior=prior, observed=y)
        return observed_logp(pm.do(model, values))

    alone = [likelihood(series[key], tables[key]) for key in ("long", "short")]
    assert likelihood(series, tables) == pytest.approx(sum(alone))  # one point alone has no term


def test_gibbs_on_a_panel_is_least_squares_within_series():
    rng = np.random.default_rng(1)
    series = [
        level + rng.normal(size=n).cumsum() for level, n in [(50, 30), (-50, 8), (0, 1), (9, 20)]
    ]
    with pm.Model():
        pr.SwitchingRegression(
            "y", [[1]], lags=1, prior=pr.RegressionPrior((1, 1), 1e4), observed=series
        )
        coef = sample(1000, tune=0).posterior["y_coef"].to_numpy().reshape(-1, 2)
    fitted = np.polyfit(
        *(np.concatenate([y[part] for y in series]) for part in (np.s_[:-1], np.s_[1:])), 1
    )
    assert (abs(coef.mean(0) - fitted[::-1]) < 4.5 * stats.sem(coef)).all()


def test_known_regimes_by_name():
    known = pd.Series([None, "high", None, None, "low", None])
    with pm.Model(coords={"state": ["low", "high"]}) as model:
        emission = pm.Normal.dist([0, 20], np.float64(10))  # PyTensor logs a bare 10 in single
        y = pr.HiddenMarkov("y", P2, emission, observed=Y, known=known)
    table = stats.norm.logpdf(Y[:, None], [0, 20], 10)
    table[1, 0] = table[4, 1] = -np.inf
    assert_model_matches(
        model, Enumeration(oracles.stationary(P2), P2, oracles.from_table(table), 6)
    )
    assert np.diff(draw(y, 200)[:, [4, 1]].mean(0)) > 15
    for message, wrong in {
        "none of the regimes": ["mid"] * 6,
        "known is 2 at row 0": [2] * 6,
    }.items():
        with pm.Model(), pytest.raises(ValueError, match=message):
            pr.HiddenMarkov("y", P2, pm.Normal.dist([0, 2]), observed=Y, known=wrong)


def semi_markov_log_prior(path, pmf, moves, init):
    """Multiply out a path's runs; the tail continues the last hazard."""
    hazards = pmf / (1 - pmf.cumsum(1) + pmf)
    hazards = np.hstack([hazards, np.repeat(hazards[:, -1:], 600, 1)])
    survival = np.hstack([np.ones((len(pmf), 1)), np.cumprod(1 - hazards, 1)])[:, :-1]
    runs = [(regime, len(list(steps))) for regime, steps in itertools.groupby(path)]
    first_masses, total = survival * hazards, 1.0
    if isinstance(init, str):
        init, first_masses = oracles.stationary(moves), survival
        total = 1 / (init @ survival.sum(1))
    for i, (regime, length) in enumerate(runs):
        masses = (first_masses if i == 0 else survival * hazards)[regime]
        total *= init[regime] if i == 0 else moves[runs[i - 1][0], regime]
        total *= masses[length - 1 :].sum() if i == len(runs) - 1 else masses[length - 1]
    with np.errstate(divide="ignore"):
        return np.log(total)


@pytest.mark.parametrize("init", ["stationary", [0.2, 0.5, 0.3]])
@pytest.mark.parametrize("n_lags", [0, 1])
def test_durations_match_enumeration(init, n_lags):
    pmf = np.array([[0.1, 0.5, 0.2], [0.0, 0.3, 0.7], [0.6, 0.1, 0.1]])
    moves = np.array([[0, 0.3, 0.7], [0.5, 0, 0.5], [0.9, 0.1, 0]])
    mu, rho = np.array([0, 1, 2.0]), np.full((3, n_lags), 0.4)
    with pm.Model() as model:
        chain = pr.DurationChain("c", 3, max_duration=3, pmf=pmf, moves=moves, init=init)
        pr.SwitchingAR("y", chain, mu, rho, 1, start="reduced", observed=Y)
    terms = oracles.autoregressive_terms(Y, mu, rho, np.ones(3), start="reduced")
    exact = Enumeration(np.ones(3), np.ones((3, 3)), terms, 6)
    exact.reweigh([semi_markov_log_prior(path, pmf, moves, init) for path in exact.paths])
    assert_model_matches(model, exact)
    assert_matches_enumeration(pr.changepoints(model=model, min_run=2), exact, None, 2)


@pytest.mark.parametrize("max_duration", [1, 4, 150])
def test_geometric_durations_are_the_markov_chain(max_duration):
    y, leave = np.tile(Y, 5), 1 - P2.diagonal()[:, None]
    with pm.Model() as markov:
        pr.HiddenMarkov("y", P2, pm.Normal.dist([0, 2]), observed=y)
    with pm.Model() as model:
        pr.HiddenMarkov(
            "y",
            pr.DurationChain("c", 2, max_duration=max_duration),
            pm.Normal.dist([0, 2]),
            observed=y,
        )
    model = pm.do(model, {"c_mean_extra": 1 / leave[:, 0] - 1, "c_dispersion": np.ones(2)})
    assert observed_logp(model) == pytest.approx(observed_logp(markov), abs=1e-9)
    for function in (
        pr.state_probabilities,
        pr.viterbi,
        pr.expected_durations,
        pr.stationary_probabilities,
    ):
        np.testing.assert_allclose(function(model=model), function(model=markov), atol=1e-7)


def test_the_gradient_of_learned_durations():
    with pm.Model() as model:
        pr.HiddenMarkov(
            "y", pr.DurationChain("c", 3, max_duration=4), pm.Normal.dist([0, 1, 2]), observed=Y
        )
    assert_gradient_matches_differences(model)


DATA = [np.tile(Y, 2), Y[::-1]]
CHAINS = {
    "Chain": lambda: pr.Chain(P2),
    "DirichletChain": lambda: pr.DirichletChain("c", 2),
    "max_states": lambda: pr.DirichletChain("c", max_states=2),
    "LogitChain": lambda: pr.LogitChain("c", [y[:, None] ** 2 for y in DATA]),
    "BreakChain": lambda: pr.BreakChain("c", 1),
    "max_breaks": lambda: pr.BreakChain("c", max_breaks=1),
    "DurationChain": lambda: pr.DurationChain("c", 2, max_duration=2, pmf=[[0.2, 0.5], [0.1, 0.3]]),
    "ContinuousChain": lambda: pr.ContinuousChain("c", 2),
}
PAIRS = {
    "HiddenMarkov": lambda chain: pr.HiddenMarkov(
        "y", chain, pm.Normal.dist([0, 2]), observed=DATA
    ),
    "SwitchingAR": lambda chain: pr.SwitchingAR("y", chain, [0, 2], [0.3], 1, observed=DATA),
    "SwitchingNormal": lambda chain: pr.SwitchingNormal("y", chain, observed=DATA),
    "SwitchingRegression": lambda chain: pr.SwitchingRegression("y", chain, lags=1, observed=DATA),
    "SwitchingVAR": lambda chain: pr.SwitchingVAR(
        "y", chain, lags=0, observed=[np.c_[y, np.cos(np.arange(len(y)))] for y in DATA]
    ),
    "SwitchingGARCH": lambda chain: pr.SwitchingGARCH("y", chain, observed=DATA),
    "SwitchingMixture": lambda chain: pr.SwitchingMixture("y", chain, 2, observed=DATA),
    "SwitchingQuantile": lambda chain: pr.SwitchingQuantile("y", chain, 0.3, observed=DATA),
}


def documented_pairings():
    lines = (
        (Path(__file__).parents[2] / "docs/choosing.md").read_text(encoding="utf-8").splitlines()
    )
    rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]
    header = next(row for row in rows if row[1:] == list(CHAINS))
    return {
        (x, row[0]): cell
        for row in rows
        if len(row) == len(header) and row[0] in PAIRS
        for x, cell in zip(CHAINS, row[1:], strict=True)
    }


def pairings():
    """A third are quick, and those meet every chain and every likelihood at least twice."""
    for (i, chain), (j, likelihood) in itertools.product(enumerate(CHAINS), enumerate(PAIRS)):
        yield pytest.param(chain, likelihood, marks=[pytest.mark.slow] if (i + j + 2) % 3 else [])


@pytest.mark.filterwarnings("ignore:observed has no times")
@pytest.mark.parametrize(("chain", "likelihood"), list(pairings()))
def test_every_pairing_works_or_refuses_as_documented(chain, likelihood):
    verdict = documented_pairings()[chain, likelihood]
    refusal = (
        nullcontext()
        if verdict == "yes"
        else pytest.raises(ValueError, match=verdict.removeprefix("no: "))
    )
    with pm.Model() as model, refusal:
        PAIRS[likelihood](CHAINS[chain]())
    if verdict == "yes":
        with model:
            quick = {"compile_kwargs": {"mode": NUMPY_MODE}}
            fit = sample(3, tune=2, chains=1, **quick) if model.free_RVs else None
            future = {"Z": np.ones((2, 2, 1))} if chain == "LogitChain" else {}
            assert np.isfinite(pr.forecast(fit, 2, draws=3, **future).predictions["y"]).all()
            assert np.isfinite(pr.dic(fit)).all()
            np.testing.assert_allclose(pr.changepoints(fit).start[:, 0], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "row"), [("elk", r"row \d+ of series 'elk-"), ("buffalo", r"row \d+ .*of series")]
)
def test_animal_tracks_fit_with_gamma_steps(name, row):
    steps = pr.panel(shared_table(name), id="animal")["step_km"]

    def build(law, observed):
        with pm.Model() as model:
            P, shape = pm.Dirichlet("P", [[8, 2], [2, 8]]), pm.LogNormal("shape", 0, 0.5, shape=2)
            mean = pm.LogNormal("mean", np.log(steps.quantile([0.25, 0.9]).to_numpy()), 0.4)
            pr.HiddenMarkov("y", P, law(shape, shape / mean), observed=observed)
        return model

    with pytest.raises(ValueError, match=f"observed is 0.0 at {row}.*HurdleGamma"):
        build(pm.Gamma.dist, steps)
    ways_out = [(pm.Gamma.dist, steps.mask(steps == 0))]
    if name == "elk":
        ways_out.append((lambda alpha, beta: pm.HurdleGamma.dist(0.99, alpha, beta), steps))
    for law, observed in ways_out:
        with build(law, observed):
            fit = sample(400)
            assert pr.efficiency(fit)["min_ess"] > 100
            assert pr.viterbi(fit).sizes["series"] == steps.index.levels[0].size
        resting, moving = fit.posterior["mean"].mean(["chain", "draw"])
        assert moving > 4 * resting


@pytest.mark.parametrize(
    ("message", "add"),
    [
        (
            "3 regimes and 30 lags.* GB",
            lambda: pr.SwitchingAR(
                "y", oracles.sticky(3), [0, 1, 2], np.zeros(30), 1, observed=np.zeros(100)
            ),
        ),
        (
            "12 lags.*1,000,000 points.* GB",
            lambda: pr.SwitchingAR("y", P2, [0, 1], np.zeros(12), 1, observed=np.zeros(10**6)),
        ),
        ("from 1 to 256", lambda: pr.DirichletChain("c", 1000)),
        ("durations to 1000000", lambda: pr.DurationChain("c", 2, max_duration=10**6)),
    ],
)
def test_limits_are_enforced_at_once(message, add):
    with pm.Model(), pytest.raises(ValueError, match=message):
        add()


def test_a_long_autoregression_is_fine_in_the_intercept_form():
    y = np.random.default_rng(0).normal(size=100)
    with pm.Model() as model:
        pr.SwitchingAR("y", oracles.sticky(3), 0, np.zeros(30), 1, form="intercept", observed=y)
    assert observed_logp(model) == pytest.approx(stats.norm.logpdf(y[30:]).sum())
