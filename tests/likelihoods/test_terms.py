"""Terms that regimes share or that vary by series, and priors by a coefficient's name."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from tests.helpers import observed_logp, sample, shared_table
from tests.mcmc import assert_keeps_the_joint_law
from tests.studies import terms

_RNG = np.random.default_rng(0)
X = pd.DataFrame({"u": _RNG.normal(5, 1, 6), "v": _RNG.normal(-2, 3, 6)})
Y, COUNTS = _RNG.normal(size=6), _RNG.poisson(4, 6)
PANEL = {name: _RNG.normal(size=6) for name in "abc"}
BLOCKS = {
    "regression": (pr.SwitchingRegression, (), pr.RegressionPrior, Y),
    "counts": (pr.SwitchingPoisson, (), pr.PoissonPrior, COUNTS),
    "quantile": (pr.SwitchingQuantile, (0.3,), pr.QuantilePrior, Y),
}


def build(kind, prior=None, chain=None, table=X, names=(0, 1), **options):
    family, arguments, prior_type, y = BLOCKS[kind]
    with pm.Model(coords={"c": names}) as model:
        chain = (chain or (lambda: pr.DirichletChain("c", 2)))()
        options = {"observed": y, "prior": prior_type(**prior or {})} | options
        family("y", chain, *arguments, table, **options)
    return model


def prior_draws(model, *names):
    return pm.draw([model[name] for name in names], 2000, random_seed=0, mode=NUMPY_MODE)


@pytest.mark.parametrize("kind", BLOCKS)
@pytest.mark.parametrize(("switching", "differ"), [("mean", [1, 0, 0]), ("u", [0, 1, 0])])
def test_only_what_switches_differs_by_regime(kind, switching, differ):
    [coef] = prior_draws(build(kind, switching=switching), "y_coef")
    assert (abs(np.diff(coef, axis=1)).max((0, 1)) > 1e-9).tolist() == differ


@pytest.mark.parametrize("kind", ["counts", "quantile"])
@pytest.mark.parametrize("form", [[0.1, 0.4], {"hawk": 0.4, "dove": 0.1}])
def test_a_prior_by_name_and_regime_leaves_the_others_their_defaults(kind, form):
    named = {"coef_mean": {"u": form}, "coef_scale": pd.Series({"u": 0.05})}
    [coef] = prior_draws(build(kind, named, names=["dove", "hawk"]), "y_coef")
    [default] = prior_draws(build(kind), "y_coef")
    for regime, mean in enumerate([0.1, 0.4]):
        assert stats.kstest(coef[:, regime, 1], stats.norm(mean, 0.05).cdf).pvalue > 1e-4
    assert stats.ks_2samp(coef[:, 0, 2], default[:, 0, 2]).pvalue > 1e-4
    heights = [x @ np.r_[1, X.mean()] for x in (coef[:, 1], default[:, 1])]
    error = np.hypot(*map(stats.sem, heights))
    assert abs(heights[0].mean() - heights[1].mean()) < 4.5 * error


def test_means_by_regime_alone_are_two_prior_sds_apart():
    [coef] = prior_draws(build("counts", {"coef_mean": {"u": [0.1, 0.4]}}), "y_coef")
    assert stats.kstest(coef[:, 1, 1], stats.norm(0.4, 0.15).cdf).pvalue > 1e-4


def test_a_season_warns_of_skipped_dates_but_not_of_weekends():
    days = pd.DataFrame({"x": np.arange(30.0)}, pd.bdate_range("2020-01-01", periods=30))
    with warnings.catch_warnings(action="error"):
        build("regression", table=pr.formula("season(5)", days), observed=days["x"])
    days = days.drop(days.index[7])
    with pytest.warns(UserWarning, match="skip a step after 2020-01-09"):
        build("regression", table=pr.formula("season(5)", days), observed=days["x"])


def test_an_intercept_by_name_is_the_height_at_zero():
    prior = {"coef_mean": {"const": 3.0}, "coef_scale": {"intercept": 0.1}}
    [coef] = prior_draws(build("counts", prior), "y_coef")
    assert stats.kstest(coef[:, 0, 0], stats.norm(3, 0.1).cdf).pvalue > 1e-4


def test_a_logit_chain_takes_priors_by_name():
    model = build(
        "regression", chain=lambda: pr.LogitChain("c", X, mean={"u": 2}, scale={"u": 0.1})
    )
    [coef] = prior_draws(model, "c_coef")
    assert stats.kstest(coef[:, 1, 0, 1], stats.norm(2, 0.1).cdf).pvalue > 1e-4


def test_inclusion_by_name_leaves_the_others_at_one_half():
    model = build("regression", {"inclusion": {"v": 0.9}}, select=True)
    assert np.exp(pm.logp(model["y_included"], [1, 1]).eval(mode=NUMPY_MODE)) == pytest.approx(
        [0.5, 0.9]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"coef_mean": {"w": 1}}}, "coef_mean names 'w', which is none of"),
        ({"prior": {"coef_mean": {"u": [1, 2, 3]}}}, "one for each of the regimes"),
        ({"prior": {"coef_scale": {"u": -1}}}, r"coef_scale\['u'\] must be"),
        ({"prior": {"coef_mean": {"u": [1, 2]}}, "switching": "v"}, "regimes share that"),
        ({"prior": {"coef_mean": {"u": {"a": 1, "b": 2}}}}, "'a', which is none of the regimes"),
        ({"by_series": "mean"}, "needs a panel of at least two series"),
        ({"by_series": ["w"], "observed": PANEL}, r"by_series\[0\]"),
        ({"by_series": {"u": 0}, "observed": PANEL}, r"by_series\['u'\] must be"),
        ({"by_series": True, "observed": PANEL}, "lists what varies by series"),
        ({"by_series": "u", "observed": PANEL, "lags": 1, "form": "mean"}, 'form="intercept"'),
        ({"chain": lambda: pr.DirichletChain("c", 2, by_series=["mean"])}, "by_series is True"),
        ({"chain": lambda: pr.DirichletChain("c", max_states=2, by_series=True)}, "known number"),
    ],
)
def test_bad_terms_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build("regression", **options)


def test_each_series_has_the_likelihood_of_its_own_parameters():
    chain = partial(pr.DirichletChain, "c", 2, by_series=True)
    model = build("regression", chain=chain, by_series=["mean", "u", "sigma"], observed=PANEL)
    point = {k: x + _RNG.normal(0, 0.3, x.shape) for k, x in model.initial_point().items()}
    own = [model[x] for x in ("c_series_P", "y_series_coef", "y_series_sigma")]
    graphs = model.replace_rvs_by_values(own)
    values = model.compile_fn(
        graphs, inputs=model.value_vars, mode=NUMPY_MODE, on_unused_input="ignore"
    )(point)
    expected = 0.0
    for y, P, coef, sigma in zip(PANEL.values(), *values, strict=True):
        peer = sm.tsa.MarkovRegression(y, 2, exog=X.to_numpy(), switching_variance=True)
        expected += peer.loglike(np.r_[P[:, 0], coef.T.ravel(), sigma**2])
    assert observed_logp(model, point) == pytest.approx(expected, rel=1e-9)


def test_a_second_likelihood_is_matched_to_the_chains_series():
    found = []
    for order in ("abc", "cab"):
        with pm.Model() as model:
            chain = pr.DirichletChain("c", 2, by_series=True)
            pr.SwitchingNormal("y", chain, observed=PANEL)
            pr.SwitchingNormal("z", chain, observed={x: PANEL[x] ** 2 for x in order})
        point = model.initial_point() | {"c_offset": np.array([[-2.0], [0.0], [3.0]])}
        found.append(observed_logp(model, point))
    assert found[0] == pytest.approx(found[1], rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", BLOCKS)
@pytest.mark.parametrize("switching", [None, ["u"], ["mean", "u"]])
def test_the_joint_law_is_kept_under_priors_by_regime(kind, switching):
    scales = {"intercept": 0.5, "u": [0.2, 0.5], "v": 0.3}
    prior = {"coef_mean": {"u": [-0.3, 0.4]}, "coef_scale": scales}
    options = {"overdispersed": True} if kind == "counts" else {}
    table = (X - X.mean()) / X.std()
    with build(kind, prior, table=table, switching=switching, **options) as model:
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs()], 10_000)


@pytest.mark.slow
def test_with_one_regime_pooled_effects_agree_with_a_mixed_model():
    rng, n_series, n_steps = np.random.default_rng(0), 40, 15
    x, effects = rng.normal(size=(n_series, n_steps)), rng.normal(size=(2, n_series, 1))
    x -= x.mean()
    y = 1 + 1.5 * effects[0] + (2 + 0.7 * effects[1]) * x + rng.normal(size=x.shape)
    with pm.Model():
        pr.SwitchingRegression("y", [[1.0]], x[..., None], by_series=["mean", "x0"], observed=y)
        found = sample(2000).posterior
    rows = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "g": np.arange(y.size) // n_steps})
    slopes = {"slope": "0 + x"}
    peer = sm.MixedLM.from_formula("y ~ x", rows, "1", slopes, groups="g").fit()
    own = np.array([x.to_numpy() for x in peer.random_effects.values()]) + peer.fe_params.to_numpy()
    expected = {
        "y_coef": [peer.fe_params],
        "y_series_coef": own[:, None],
        "y_spread": np.sqrt([peer.cov_re.iloc[0, 0], peer.vcomp[0]]),
        "y_sigma": np.sqrt([peer.scale]),
    }
    for name, estimate in expected.items():  # a mean is no mode, so the unit is a posterior sd
        draws = found[name].to_numpy()
        assert (abs(draws.mean((0, 1)) - estimate) < 0.4 * draws.std((0, 1))).all(), name
    np.testing.assert_allclose(found["y_coef"].std(("chain", "draw"))[0], peer.bse_fe, rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_counts_with_a_common_season_date_the_seat_belt_law(seed):
    with pm.Model():
        terms.seatbelts()
        dates = pr.changepoints(sample(1000, None, 4, seed), state=2).start
    law = shared_table("seatbelts")["law"].to_numpy().argmax()
    assert dates[law - 2 : law + 1].sum() > 0.8


@pytest.mark.slow
def test_many_short_series_give_their_spreads_back():
    with pm.Model():
        terms.pooled(terms.simulated_panel(300, 30))
        found = sample(500, None).posterior
    for name, truth in terms.SPREADS.items():
        draws = found[name].to_numpy()
        assert (abs(draws.mean((0, 1)) - truth) < 3 * draws.std((0, 1))).all(), name
        assert (draws.std((0, 1)) < np.divide(truth, 3)).all(), name
