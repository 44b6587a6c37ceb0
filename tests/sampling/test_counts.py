"""An unknown number of regimes or of breaks, with every likelihood."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_regimes as pr
from tests import oracles
from tests.conjugate import PRIOR, log_breaks
from tests.helpers import fit_of, sample
from tests.mcmc import LIMIT, assert_keeps_the_joint_law

GROWTH = pr.datasets.load("us_gnp")["growth"]
X = np.array([[0.5, 1.0], [-1.0, 0.2], [0.3, -0.7], [1.2, 0.4], [-0.4, -1.1]])
Y = np.array([-1.2, -0.7, 1.4, 0.9, 1.3, -0.9, -2.0])
#: With priors that need no data.
SMALL = {
    "normal": lambda chain, y: pr.SwitchingNormal(
        "y", chain, prior=pr.NormalPrior(0.0, 3.0, (4.0, 2.0), (3.0, 3.0)), observed=y
    ),
    "regression": lambda chain, y: pr.SwitchingRegression(
        "y", chain, X, select=True, prior=PRIOR, observed=y
    ),
    "quantile": lambda chain, y: pr.SwitchingQuantile(
        "y", chain, 0.3, prior=pr.QuantilePrior((4.0, 2.0), 1.0), observed=y
    ),
    "mixture": lambda chain, y: pr.SwitchingMixture(
        "y", chain, 2, prior=pr.MixturePrior((6.0, 6.0), coef_scale=1.0), observed=y
    ),
}
ON_REAL_SERIES = {
    "normal": lambda chain: pr.SwitchingNormal("y", chain, observed=GROWTH),
    "lags and selection": lambda chain: pr.SwitchingRegression(
        "y", chain, GROWTH.shift(2), lags=1, select=True, observed=GROWTH
    ),
    "quantile": lambda chain: pr.SwitchingQuantile("y", chain, 0.5, observed=GROWTH),
    "mixture": lambda chain: pr.SwitchingMixture("y", chain, 2, observed=GROWTH),
}


def regimes():
    return pr.DirichletChain("c", max_states=3, concentration=np.eye(3) + 1)


def breaks():
    return pr.BreakChain("c", max_breaks=2, stay=(3, 2))


PAIRS = [(regimes, x) for x in SMALL if x != "normal"]
PAIRS += [(breaks, x) for x in SMALL if x != "mixture"]


def assert_follows(table, expected, error=0.0):
    allowed = LIMIT * np.hypot(table["mcse"], error) + 1e-3
    assert (abs(table["probability"] - expected) < allowed).all(), table.assign(exact=expected)


@pytest.mark.parametrize(("chain", "likelihood"), PAIRS)
def test_without_data_the_count_follows_its_prior(chain, likelihood):
    with pm.Model():
        SMALL[likelihood](chain(), np.full(len(X), np.nan))
        assert_follows(pr.model_probabilities(sample(1000, tune=0)), 1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize(("chain", "likelihood"), PAIRS)
def test_the_joint_law_is_kept(chain, likelihood):
    with pm.Model() as model:
        SMALL[likelihood](chain(), Y[: len(X)])
        assert_keeps_the_joint_law(model, [pr.SplitMerge()], 20_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "likelihood"),
    [*(("states", x) for x in ON_REAL_SERIES), ("breaks", "normal"), ("breaks", "quantile")],
)
def test_jumps_agree_with_separate_evidences(kind, likelihood):
    chain, counts = (
        (pr.DirichletChain, [1, 2, 3]) if kind == "states" else (pr.BreakChain, [0, 1, 2])
    )
    found = []
    for options in (*({f"n_{kind}": n} for n in counts), {f"max_{kind}": counts[-1]}):
        with pm.Model() as model:
            ON_REAL_SERIES[likelihood](chain("c", **options))
            fit = sample(2000)
            found.append(pr.log_evidence(fit, random_seed=0))
    *apart, whole = found
    expected, errors = special.softmax(apart), np.array([x.mcse for x in apart])
    slopes = np.diag(expected) - np.outer(expected, expected)
    table = pr.model_probabilities(fit, model=model)
    assert_follows(table, expected, np.linalg.norm(slopes * errors, axis=1))
    error = np.hypot(whole.mcse, np.linalg.norm(expected * errors))
    assert abs(whole - special.logsumexp(apart, b=1 / 3)) < LIMIT * error


@pytest.fixture(scope="module")
def unknown_breaks():
    with pm.Model() as model:
        pr.SwitchingRegression("y", breaks(), prior=PRIOR, observed=Y)
        return model, sample(2000, 50)


def test_the_number_of_breaks_is_exact(unknown_breaks):
    model, fit = unknown_breaks
    exact = [log_breaks(Y, n, (3, 2)) for n in range(3)]
    with model:
        table = pr.model_probabilities(fit)
        assert (table.index.name, table.index.tolist()) == ("n_breaks", [0, 1, 2])
        assert_follows(table, special.softmax(exact))
        assert_follows(pr.model_probabilities(fit, prior=[0, 1, 1])[1:], special.softmax(exact[1:]))
        found = pr.log_evidence(pr.condition(fit, n_breaks=1), random_seed=0)
    assert abs(found - exact[1]) < LIMIT * found.mcse


@pytest.mark.slow
def test_redrawn_partitions_alone_give_the_number_of_breaks_when_few_times_are_candidates():
    y = np.resize(Y, 45) * 0.7 + (np.arange(45) > 30)
    with pm.Model():
        pr.SwitchingRegression("y", breaks(), prior=PRIOR, observed=y)
        step = pr.SplitMerge(sweeps=1)
        [worker] = step.workers
        worker.programs[2:] = [worker.programs[1]] * 2
        table = pr.model_probabilities(sample(20_000, 0, step=step))
    assert_follows(table, special.softmax([log_breaks(y, n, (3, 2)) for n in range(3)]))


@pytest.mark.parametrize("n_breaks", [0, 1, 2])
def test_a_conditioned_fit_has_so_many_breaks_and_forecasts_from_its_last_regime(
    unknown_breaks, n_breaks
):
    model, fit = unknown_breaks
    with model:
        own = pr.condition(fit, n_breaks=n_breaks).isel(draw=slice(20))
        assert own.posterior["c_stay"].shape[2:] == (n_breaks,)
        changes = pr.changepoints(own)
        assert float(changes.count[n_breaks + 1]) == pytest.approx(1)
        assert changes.summary()["state"].tolist() == list(range(n_breaks + 1))
        assert (pr.forecast(own, 2, random_seed=0).predictions["y_state"] == n_breaks).all()


def test_results_average_over_the_number_of_breaks(unknown_breaks):
    model, fit = unknown_breaks
    fit = fit.isel(draw=slice(40))
    counts = fit.posterior["c_n_breaks"].to_numpy()
    with model:
        shares = np.bincount(counts.ravel(), minlength=3) / counts.size
        np.testing.assert_allclose(pr.changepoints(fit).count[1:4], shares, atol=1e-9)
        np.testing.assert_allclose(pr.state_probabilities(fit)[-1], shares, atol=1e-9)
        assert (pr.forecast(fit, 1, random_seed=0).predictions["y_state"][..., 0] == counts).all()
        assert "Number of breaks: 0: " in str(pr.summary(fit))


@pytest.mark.slow
def test_an_unknown_number_of_breaks_with_priors_of_ones_own():
    y = np.array([4, 6, 1, 0, 2])

    def log_segment(counts):  # under a Gamma(2, 1) rate
        return special.gammaln(2 + counts.sum()) - (2 + counts.sum()) * np.log(1 + counts.size)

    with pm.Model():
        rate = pm.Gamma("rate", 2, 1, shape=3)
        pr.HiddenMarkov("y", breaks(), pm.Poisson.dist(rate), observed=y)
        table = pr.model_probabilities(sample(5000, 500))
    assert_follows(
        table, special.softmax([log_breaks(y, n, (3, 2), log_segment) for n in range(3)])
    )


def test_an_emission_that_uses_the_count_is_left_to_pymc():
    with pm.Model() as model:
        chain = breaks()
        sigma = 1 + model["c_n_breaks"]
        pr.HiddenMarkov("y", chain, pm.Normal.dist([0, 1, 2], sigma), observed=Y)
        with pytest.raises(ValueError, match="no block that SplitMerge can sample"):
            pr.SplitMerge()


def test_occupied_regimes_match_enumeration():
    P, means = oracles.sticky(3), np.array([-1.0, 1.0, 4.0])
    paths = np.array(list(np.ndindex((3,) * 5)))
    masses = oracles.stationary(P)[paths[:, 0]] * P[paths[:, :-1], paths[:, 1:]].prod(1)
    masses *= stats.norm.pdf(Y[:5], means[paths]).prod(1)
    exact = np.bincount([len(set(x)) for x in paths], masses)[1:] / masses.sum()
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist(pm.Normal("mu", shape=3)), observed=Y[:5])
        assert_follows(pr.model_probabilities(fit_of(mu=[means] * 2000), of="occupied"), exact)


@pytest.mark.parametrize(
    ("means", "occupied", "distinct"), [([0, 3, 3.05], 3, 2), ([0, 3, 50], 2, 2), ([0, 3, 6], 3, 3)]
)
def test_near_copies_and_empty_regimes_are_not_distinct(means, occupied, distinct):
    y = np.random.default_rng(0).normal(np.repeat([0, 3, 0, 3, 6 if distinct == 3 else 3] * 6, 15))
    with pm.Model():
        pr.HiddenMarkov(
            "y", oracles.sticky(3), pm.Normal.dist(pm.Normal("mu", shape=3)), observed=y
        )
        for of, expected in (("occupied", occupied), ("distinct", distinct)):
            table = pr.model_probabilities(fit_of(mu=[means] * 20), of=of)
            assert table["probability"].idxmax() == expected


def test_the_summary_and_the_plot_say_that_the_extra_regimes_of_noise_are_copies():
    with pm.Model():
        noise = np.random.default_rng(0).normal(size=100)
        pr.SwitchingNormal("y", pr.DirichletChain("c", max_states=3), observed=noise)
        fit = sample(100, 50)
        notes, (bars, _) = " ".join(pr.summary(fit).notes), pr.plot_n_states(fit)
        alone, _ = pr.plot_n_states(fit_of(c_n_states=fit.posterior["c_n_states"][0].to_numpy()))
    assert (len(bars.patches), len(alone.patches)) == (9, 3)
    assert "occupied: 1: " in notes
    assert all("beyond 1 are mostly near copies" in text for text in (notes, bars.get_xlabel()))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("either n_breaks, or max_breaks", lambda: pr.BreakChain("c", 1, max_breaks=2)),
        ("max_breaks=2 needs .* one of 2", lambda: SMALL["normal"](breaks(), [0.0, 1.0])),
        ("drop known=", lambda: pr.SwitchingQuantile("y", regimes(), 0.5, observed=Y, known=Y > 0)),
    ],
)
def test_mistakes_are_named(message, call):
    with pm.Model(), pytest.raises(ValueError, match=message):
        call()
