"""`SwitchingGLM`: its densities against peers, its arguments, and results that suit each law."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_regimes as pr
from pymc_regimes._angles import wrapped
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.posterior.checking.efficiency import standard_error
from tests.helpers import (
    assert_gradient_matches_differences,
    observed_logp,
    sample,
    shared_table,
)
from tests.mcmc import LIMIT, assert_same_law, stack
from tests.studies import laws

ONE, STICKY = [[1.0]], np.array([[0.9, 0.1], [0.2, 0.8]])
_RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": _RNG.normal(1, 1, 600)})
_ETA, TRIALS = 0.5 * X["x"].to_numpy() - 0.2, _RNG.integers(1, 9, 600)
_MEAN = special.expit(_ETA)
DATA = {
    "normal": _RNG.normal(_ETA),
    "student": _ETA + _RNG.standard_t(4, 600),
    "lognormal": _RNG.lognormal(_ETA, 0.7),
    "gamma": _RNG.gamma(2, np.exp(_ETA) / 2),
    "beta": _RNG.beta(6 * _MEAN, 6 * (1 - _MEAN)),
    "binomial": _RNG.binomial(TRIALS, _MEAN),
    "poisson": _RNG.poisson(TRIALS * np.exp(_ETA)),
    "negative_binomial": _RNG.poisson(TRIALS * _RNG.gamma(2, np.exp(_ETA) / 2)),
    "von_mises": _RNG.vonmises(2.8 + _ETA, 3),
    "categorical": (np.outer(_ETA, [0, 1, -1]) + _RNG.gumbel(size=(600, 3))).argmax(1),
    "ordinal": np.searchsorted([-1, 0.2, 1.5], _ETA + _RNG.logistic(size=600)),
}
SIZES = {"binomial": {"trials": TRIALS}} | {
    name: {"exposure": TRIALS} for name in ("poisson", "negative_binomial")
}


@pytest.fixture(autouse=True, scope="module")
def _without_compilers():
    with pytensor.config.change_flags(cxx="", mode=NUMPY_MODE):
        yield


def build(family, observed, chain=STICKY, X=None, **options):
    with pm.Model() as model:
        pr.SwitchingGLM("y", chain, X, family=family, observed=observed, **options)
    return model


def at(model, **values):
    """Fix some of the variables of ``y``."""
    return pm.do(model, {f"y_{role}": np.array(x, float) for role, x in values.items()})


def column(*values):
    return np.array(values)[:, None]


def regression(family):
    return build(family, DATA[family], ONE, X, **SIZES.get(family, {}))


def peer_of(family):
    """Give statsmodels' fit, its estimates as our variables, and its slopes' errors."""
    sm = pytest.importorskip("statsmodels.api")
    from statsmodels.miscmodels.ordinal_model import OrderedModel
    from statsmodels.othermod.betareg import BetaModel

    y, design, quiet = DATA[family], sm.add_constant(X.to_numpy()), {"disp": False}
    if family == "categorical":
        fit = sm.MNLogit(y, design).fit(**quiet)
        own = {f"logit{j}_coef": [x] for j, x in enumerate(fit.params.T, 1)}
        return fit.llf, own, fit.params[1], fit.bse[1]
    if family == "ordinal":
        fit = (peer := OrderedModel(y, X.to_numpy(), distr="logit")).fit(method="newton", **quiet)
        cuts = peer.transform_threshold_params(fit.params)[1:-1]
        own = {"coef": [[-cuts.mean(), fit.params[0]]], "gaps": [np.diff(cuts)]}
        return fit.llf, own, fit.params[0], fit.bse[0]
    families, jacobian = sm.families, np.log(y).sum() if family == "lognormal" else 0.0
    fit = {
        "normal": lambda: sm.OLS(y, design).fit(),
        "lognormal": lambda: sm.OLS(np.log(y), design).fit(),
        "gamma": lambda: sm.GLM(y, design, families.Gamma(families.links.Log())).fit(),
        "beta": lambda: BetaModel(y, design).fit(**quiet),
        "binomial": lambda: sm.GLM(np.c_[y, TRIALS - y], design, families.Binomial()).fit(),
        "poisson": lambda: sm.GLM(y, design, families.Poisson(), exposure=TRIALS).fit(),
        "negative_binomial": lambda: sm.NegativeBinomial(y, design, exposure=TRIALS).fit(**quiet),
    }[family]()
    noise = {
        **dict.fromkeys(["normal", "lognormal"], lambda: {"sigma": [np.std(fit.resid)]}),
        "gamma": lambda: {"shape": [1 / fit.scale]},
        "beta": lambda: {"precision": np.exp(fit.params[2:])},
        "negative_binomial": lambda: {"dispersion": fit.params[2:]},
    }.get(family, dict)()
    return fit.llf - jacobian, {"coef": [fit.params[:2]]} | noise, fit.params[1], fit.bse[1]


WITH_A_PEER = [x for x in DATA if x not in ("student", "von_mises")]


@pytest.mark.parametrize("family", WITH_A_PEER)
def test_one_regime_has_the_likelihood_of_statsmodels(family):
    expected, values, *_ = peer_of(family)
    assert observed_logp(at(regression(family), **values)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", WITH_A_PEER)
def test_one_regime_has_the_slopes_of_statsmodels(family):
    """The prior and the posterior's skew are allowed a tenth of a standard error."""
    *_, slopes, errors = peer_of(family)
    draws = sample(2000, model=regression(family)).posterior["y_coef"].sel(y_predictor="x")
    draws = draws.to_numpy().reshape(2, 2000, -1)
    assert (abs(draws.mean((0, 1)) - slopes) < LIMIT * standard_error(draws) + 0.1 * errors).all()
    np.testing.assert_allclose(draws.std((0, 1)), errors, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["student", "von_mises"])
def test_one_regime_agrees_with_nuts_on_a_model_written_by_hand(family):
    noise = {"student": {"variance": (2, 2)}, "von_mises": {"kappa": (2, 0.5)}}[family]
    ours = build(family, DATA[family], ONE, X, prior=pr.GLMPrior(coef_scale=2.0, **noise))
    with pm.Model():
        if family == "student":
            coef, nu = pm.Normal("y_coef", 0, 2, shape=2), pm.Gamma("y_nu", 2, 0.1)
            sigma = pm.Deterministic("y_sigma", pm.InverseGamma("variance", 2, 2) ** 0.5)
            pm.StudentT(
                "y", nu, mu=coef[0] + coef[1] * X["x"].values, sigma=sigma, observed=DATA[family]
            )
        else:
            start, slope = (
                pm.VonMises("start", 0, 1 / 4, initval=2.6),
                pm.Normal("slope", 0, 2, initval=0.5),
            )
            pm.Deterministic("y_coef", pm.math.stack([start, slope]))
            kappa = pm.Gamma("y_kappa", 2, 0.5)
            pm.VonMises("y", start + slope * X["x"].values, kappa, observed=DATA[family])
        theirs = sample(1000, tune=500, init="adapt_diag", nuts_sampler="pymc")
    names = ["y_coef", *(["y_nu", "y_sigma"] if family == "student" else ["y_kappa"])]
    assert_same_law(stack(sample(1000, model=ours), names), stack(theirs, names))


@pytest.mark.slow
def test_haggis_has_the_likelihood_of_movehmm():
    leaves = special.expit([-1.736618, -2.002033])
    P = np.diag(1 - leaves) + np.diag(leaves)[:, ::-1]
    tracks = pr.panel(shared_table("haggis_steps"), id="ID")
    model = build(laws.MOVEMENT, tracks, pr.Chain(P, init=[0.06370589, 0.93629411]))
    means, sds = np.array([0.9977756, 5.009977]), np.array([0.4951516, 3.044708])
    steps = {"step_coef": column(*np.log(means)), "step_shape": (means / sds) ** 2}
    angles = {"angle_direction": [-3.109852, -0.3082705], "angle_kappa": [1.035834, 8.7682406]}
    assert observed_logp(at(model, **steps, **angles)) == pytest.approx(-3462.487, abs=1e-3)


@pytest.mark.slow
def test_speed_has_the_likelihood_of_depmixs4():
    """Its estimates are printed to three digits, which costs up to 0.01 at the optimum."""
    chain = pr.Chain([[0.899, 0.101], [0.084, 0.916]], init=[0.0, 1.0])
    trials = pr.panel(shared_table("speed"), id="series")
    model = build({"rt": "normal", "corr": "binomial"}, trials, chain)
    wrong = column(*-special.logit([0.528, 0.902]))  # "inc" is the second symbol
    found = observed_logp(
        at(model, rt_coef=column(5.52, 6.39), rt_sigma=[0.202, 0.24], corr_coef=wrong)
    )
    assert found == pytest.approx(-296.115107, abs=0.02)


#: The peers' estimates, which our 90% intervals must hold.
ESTIMATES = {
    laws.elk: {
        "mean[step]": [0.352, 3.34],
        "sigma[step]": [0.374, 4.31],
        "mean[angle]": [-2.99, 0.14],
        "angle: kappa": [0.59, 0.22],
    },
    laws.speed: {
        "mean[rt]": [5.52, 6.39],
        "sigma[rt]": [0.202, 0.24],
        "corr: p[cor]": [0.528, 0.902],
        "duration": 1 / (1 - np.array([0.899, 0.916])),
    },
    laws.nonverbal: {
        "p_vocalizing: p[2]": [0.0323, 0.9731],
        "p_looking: p[2]": [0.9127, 0.7542],
        "t_vocalizing: p[2]": [0.9554, 0.0571],
        "t_looking: p[2]": [0.7285, 0.955],
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("job", ESTIMATES, ids=lambda x: x.__name__)
def test_default_fits_agree_with_the_peers(job):
    with pm.Model():
        job()
        report = pr.summary(sample(1000, tune=None))
    assert report.converged
    for name, expected in ESTIMATES[job].items():
        assert (report.regimes[f"{name}_lower"] < expected).all(), name
        assert (report.regimes[f"{name}_upper"] > expected).all(), name


def test_masses_at_zero_and_one_are_a_two_part_model():
    y, chances = np.array([0.0, 0.3, 1.0, np.nan, 0.9]), special.expit([-1.0, 0.5])
    model = at(
        build("beta", y, ONE), coef=[[0.4]], precision=[5], zero_coef=[[-1]], one_coef=[[0.5]]
    )
    zero, one, mean = chances[0], (1 - chances[0]) * chances[1], special.expit(0.4)
    between, law = 1 - zero - one, stats.beta(5 * mean, 5 * (1 - mean))
    expected = np.log(zero * one * between**2) + law.logpdf([0.3, 0.9]).sum()
    assert observed_logp(model) == pytest.approx(expected)
    level = one + between * mean
    sd = np.sqrt(one + between * law.moment(2) - level**2)
    table = pr.summary(model=model).regimes
    np.testing.assert_allclose(table[["mean", "sigma", "p[0]", "p[1]"]], [[level, sd, zero, one]])
    outlook = pr.forecast(model=model)
    np.testing.assert_allclose(outlook.summary()[["mean", "sd"]], [[level, sd]], rtol=1e-6)
    middle = law.ppf((0.4 - zero) / between)
    np.testing.assert_allclose(
        outlook.quantiles([0.1, 0.4, 0.9]).squeeze(), [0, middle, 1], atol=1e-8
    )


@pytest.mark.parametrize("family", DATA)
def test_the_gradient_is_right_beside_gaps_and_masses(family):
    y = DATA[family][:12].astype(float)
    y[3], y[5] = np.nan, 0.0
    y[6] = 1.0 if family == "beta" else y[6]
    sizes = {name: x[:12] for name, x in SIZES.get(family, {}).items()}
    assert_gradient_matches_differences(build(family, y, STICKY, X[:12], sampler="nuts", **sizes))


FRAME = pd.DataFrame(
    {
        "step": [0.5, 0.0, 2.0, np.nan, 3.0, 1.0],
        "turn": [np.nan, 3.0, 6.0, 0.2, 0.1, 3.3],
        "call": ["b", "a", None, "c", "a", "b"],
        "pain": [10, 20, 30, 10, 30, 20],
        "fed": [0, 0, 0, 0, 0, 0],
    }
)
FAMILIES = dict(
    zip(FRAME, ["gamma", "von_mises", "categorical", "ordinal", "binomial"], strict=True)
)
VALUES = {
    "step": {"coef": column(-1, 1), "shape": [2, 3], "zero_coef": column(-1, -3)},
    "turn": {"direction": [3.1, -3.0], "kappa": [20, 30]},
    "call": {"logit1_coef": column(1, -1), "logit2_coef": column(0, 2)},
    "pain": {"coef": column(-1, 2), "gaps": column(1, 2)},
    "fed": {"coef": column(-2, 0)},
}


def streams(observed=FRAME, chain=STICKY):
    own = {f"{name}_{role}": x for name, values in VALUES.items() for role, x in values.items()}
    return at(build(FAMILIES, observed, chain), **own)


@pytest.fixture(scope="module")
def mixed():
    return streams()


def test_streams_multiply_given_the_regime_and_keep_their_own_gaps():
    always = pr.Chain(np.eye(2), init=[0.0, 1.0])
    alone = (at(build(FAMILIES[x], FRAME[x], always), **VALUES[x]) for x in FRAME)
    assert observed_logp(streams(chain=always)) == pytest.approx(sum(map(observed_logp, alone)))


def test_there_may_be_more_streams_than_numpy_takes_operands():
    answers = pd.DataFrame(np.random.default_rng(0).integers(2, size=(5, 70))).add_prefix("q")
    model = build(dict.fromkeys(answers, "binomial"), answers, ONE)
    model = at(model, **{f"{name}_coef": [[0.0]] for name in answers})
    assert observed_logp(model) == pytest.approx(answers.size * np.log(0.5))


def test_columns_are_found_by_name_in_any_container(mixed):
    polars = pytest.importorskip("polars")
    expected, turned = observed_logp(mixed), FRAME.iloc[:, ::-1].assign(note="spare")
    for form in (
        turned,
        turned.to_dict("list"),
        polars.DataFrame(turned.astype(object).where(turned.notna(), None).to_dict("list")),
    ):
        assert observed_logp(streams(form)) == pytest.approx(expected)
    assert observed_logp(streams({"a": FRAME, "b": turned[list(FRAME)[::-1]]})) == pytest.approx(
        2 * expected
    )


def test_the_summary_of_streams_is_on_the_scale_of_the_data(mixed):
    table = pr.summary(model=mixed).regimes
    zeros, kappa = special.expit([-1, -3]), np.array([20, 30])
    np.testing.assert_allclose(table["mean[step]"], (1 - zeros) * np.exp([-1, 1]))
    np.testing.assert_allclose(table["step: p[0]"], zeros)
    np.testing.assert_allclose(table["mean[turn]"], [3.1, -3.0])
    np.testing.assert_allclose(
        table["sigma[turn]"] ** 2, -2 * np.log(special.i1(kappa) / special.i0(kappa))
    )
    np.testing.assert_allclose(
        table["call: p[c]"], special.softmax([[0, 1, 0], [0, -1, 2]], 1)[:, 2]
    )
    np.testing.assert_allclose(table["pain: p[10]"], special.expit([0.5, -3]))
    assert table["mean[pain]"].isna().all()


def test_a_forecast_of_streams_has_symbols_whole_numbers_and_circular_summaries(mixed):
    outlook = pr.forecast(model=mixed, draws=1000, random_seed=0)
    drawn, weights = outlook.predictions["y"], outlook.state_probabilities().to_numpy()[0]
    for name, expected in {"call": set("abc"), "pain": {10, 20, 30}, "fed": {0, 1}}.items():
        assert set(drawn.sel(variable=name).to_numpy().flat) == expected
    chances = outlook.probabilities().sel(variable="call", symbol=["a", "b", "c"]).squeeze()
    np.testing.assert_allclose(chances, weights @ special.softmax([[0, 1, 0], [0, -1, 2]], 1))
    table = outlook.summary().droplevel("time")
    assert table.loc["fed", "mean"] == pytest.approx(weights @ special.expit([-2, 0]))
    assert table.loc["call", "mode"] == "abc"[chances.argmax("symbol").item()]
    turn, direction = table.loc["turn"], np.angle(weights @ np.exp(1j * np.array([3.1, -3.0])))
    assert abs(wrapped(turn["mean"] - direction)) < LIMIT * turn["sd"] / 1000**0.5
    assert turn["upper"] - turn["lower"] < 1
    for angle in (3.1, -3.1, 3.3):  # all close to the mean, on either side of the cut
        scores = outlook.score(FRAME[-1:].assign(turn=angle).to_numpy()).droplevel("time")
        assert scores.loc["turn", "coverage"] == 1
        assert 0 < scores.loc["turn", "crps"] < scores.loc["turn", "mafe_draws"] < 0.3
        assert scores.loc["call", "observed"] == "b"
        assert np.isfinite(scores["log_score"]).all()


def test_later_streams_are_coded_like_the_fitted_ones(mixed):
    whole = pd.concat([FRAME, FRAME[4:]], ignore_index=True)
    found = pr.state_probabilities(model=mixed, later=whole[6:].iloc[:, ::-1])
    np.testing.assert_allclose(found, pr.state_probabilities(model=streams(whole)))
    with pytest.raises(ValueError, match=r"later\['call'\] holds 'z' at row 0"):
        pr.viterbi(model=mixed, later=FRAME[:1].assign(call="z"))


def test_plots_give_binary_and_graded_values_rows(mixed):
    for axes in (
        pr.plot_regimes(model=mixed),
        pr.plot_forecast(pr.forecast(model=mixed, draws=50)),
    ):
        ticks = [[x.get_text() for x in ax.get_yticklabels()] for ax in axes]
        assert ticks[2:5] == [["a", "b", "c"], ["10", "20", "30"], ["0", "1"]]
        assert axes[4].get_ylim() == (-0.5, 1.5)
        assert [ax.lines[0].get_linestyle() for ax in axes[1:5]] == ["None"] * 4
    with pm.Model():
        pr.HiddenMarkov("y", STICKY, pm.Bernoulli.dist([0.1, 0.6]), observed=FRAME["fed"])
        assert pr.plot_regimes()[0].get_ylim() == (-0.5, 1.5)


@pytest.fixture(scope="module")
def angles():
    return at(build("von_mises", [0.1, 3.0, -2.0]), direction=[3.1, 0], kappa=[2, 900])


@given(st.lists(st.floats(0.01, 3.1) | st.floats(3.2, 6.28), min_size=3, max_size=3))
@pytest.mark.slow
def test_angles_may_run_to_two_pi(angles, turns):
    found, expected = (
        pr.residuals(model=angles, observed=x) for x in (turns, wrapped(np.array(turns)))
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_direction_at_the_cut_is_summarised_on_the_circle():
    rng, path = np.random.default_rng(0), np.repeat([0, 1, 0, 1], 50)
    y = rng.vonmises(np.pi * path, 8)
    y[path == 1] += np.pi - stats.circmean(y[path == 1])
    with pm.Model():
        pr.SwitchingGLM(
            "y", pr.DirichletChain("c", 2), family="von_mises", observed=y % (2 * np.pi)
        )
        idata = sample(200, tune=100)
        report = pr.summary(idata)
    assert np.ptp(idata.posterior["y_direction"].to_numpy(), (0, 1)).max() > 6
    assert (report.converged, report.problems) == (True, [])
    np.testing.assert_allclose(np.sort(abs(report.regimes["mean"])), [0, np.pi], atol=0.15)
    assert (report.regimes["mean_upper"] - report.regimes["mean_lower"] < 0.2).all()


def test_angles_at_the_cut_exceed_their_quantiles_as_often_as_they_should():
    turns = np.random.default_rng(0).vonmises(np.pi, 8, 400)
    model = at(build("von_mises", turns, ONE), direction=[3.14], kappa=[8])
    outlook = pr.one_step_forecasts(model=model, draws=400, random_seed=0)
    for tail in ("lower", "upper"):
        found = pr.exceedance_tests(outlook, 0.1, tail=tail).loc[0.1, "exceedances"]
        assert abs(found - 40) < LIMIT * np.sqrt(400 * 0.1 * 0.9)


def test_each_stream_has_its_own_tables_before_and_after_the_fit():
    rows = pd.DataFrame({"n": DATA["poisson"], "k": DATA["binomial"], "z": DATA["normal"]})[:9]
    table = X[:9].assign(w=np.arange(9.0))

    def tables(own):
        predictors = {"n": table[["x"]][own], "z": table[["w"]].shift()[own]}
        return {"X": predictors, "exposure": TRIALS[:9][own], "trials": {"k": TRIALS[:9][own]}}

    def model(own):
        named = {"n": "poisson", "k": "binomial", "z": "normal"}
        lines = {"n_coef": [[0, 0.5], [1, 0]], "z_coef": [[0, 0.1], [1, 0]], "k_coef": column(0, 1)}
        return at(build(named, rows[own], **tables(own)), **lines, z_sigma=[1, 2])

    expected = pr.residuals(model=model(slice(9)))
    assert np.isnan(expected[0]).values.tolist() == [False, False, True]
    short = model(slice(7))
    np.testing.assert_allclose(
        pr.residuals(model=short, later=rows[7:], **tables(slice(7, 9))), expected
    )
    np.testing.assert_allclose(
        pr.residuals(model=short, observed=rows, **tables(slice(9))), expected
    )
    ahead = (
        pr.forecast(model=short, X=table[7:8], exposure=0.0, trials=40).summary().droplevel("time")
    )
    assert ahead.loc["n", "upper"] == 0 < 15 < ahead.loc["k", "mean"]
    with pytest.raises(ValueError, match="trials= is missing"):
        pr.forecast(model=short, X=table[7:8], exposure=1.0)


def test_one_list_of_terms_goes_to_the_streams_that_have_them():
    rows, named = FRAME[["step", "fed"]], {"step": "gamma", "fed": "binomial"}
    found = {rv.name for rv in build(named, rows, switching="shape").free_RVs}
    assert found == {
        "y_step_shared_coef",
        "y_step_shape",
        "y_step_zero_shared_coef",
        "y_fed_shared_coef",
    }
    model = build(named, {"a": rows, "b": rows[1:]}, by_series={"fed": "mean"})
    assert [x for x in model.named_vars if "series" in x] == ["y_fed_series_coef"]


def test_a_backtest_keeps_grades_in_order_and_streams_as_they_came():
    grades = pd.Categorical(
        ["low", "high", "mid", "low", "high"], ["low", "mid", "high"], ordered=True
    )
    rows, chances = pd.DataFrame({"pain": grades, "fed": list("nyyny")}), special.expit([-1, 0])

    def fixed(y):
        model = build({"pain": "ordinal", "fed": "binomial"}, y, ONE)
        return at(model, pain_coef=[[0.5]], pain_gaps=[[1]], fed_coef=[[0]])

    rows.insert(1, "spare", 1.0)
    table = pr.backtest(fixed, rows, initial=4, multivariate=True, progressbar=False)
    assert table[["variable", "observed"]].values.tolist() == [["pain", "high"], ["fed", "y"]]
    np.testing.assert_allclose(table["log_score"], np.log((1 - chances[1]) / 2))


ERRORS = [
    (
        r"observed\['step'\] is -1 at row 1.*never negative",
        FAMILIES,
        FRAME.replace({"step": {0.0: -1.0}}),
        {},
    ),
    (r"observed\['step'\] is 0 at row 1.*zeros=True", FAMILIES, FRAME, {"zeros": False}),
    (
        r"observed\['turn'\] is 171.* at row 1.*np.radians",
        FAMILIES,
        FRAME.assign(turn=np.degrees(FRAME["turn"])),
        {},
    ),
    (r"observed\['step'\] holds the text 'a' at row 0", FAMILIES, FRAME.assign(step="a"), {}),
    (r"has the columns \['step'\], but the streams are", FAMILIES, FRAME[["step"]], {}),
    (r"X names 'stpe'", FAMILIES, FRAME, {"X": {"turn": X[:6], "stpe": X[:6]}}),
    (r"switching\['fed'\]\[0\] must be one of", FAMILIES, FRAME, {"switching": {"fed": "shape"}}),
    (r"X names 'stpe'", FAMILIES, FRAME, {"X": {"stpe": X[:6]}}),
    (r"switching names 'stpe'", FAMILIES, FRAME, {"switching": {"stpe": "shape"}}),
    ("Give a dict by column", ["gamma", "beta"], FRAME, {}),
    (r"observed holds only \[0.0\]", "gamma", [0, 0], {}),
    ("prior is a dict", FAMILIES, FRAME, {"prior": pr.GLMPrior()}),
    ("is 40 at row 1.*Divide percentages", "beta", [0.2, 40], {}),
    ("is 2 at row 1.*trials=1", "binomial", [0, 2], {}),
    ("is 4 at row 1, where trials is only 3", "binomial", [0, 4], {"trials": [5, 3]}),
    ("is 0.5 at row 0.*whole numbers", "poisson", [0.5, 4], {}),
    ("nothing says which is the lowest", "ordinal", pd.Categorical(["low", "high", "mid"]), {}),
    ('Use "categorical" for more', "binomial", ["a", "b", "c"], {}),
    ("trials is for the family", "gamma", [1, 2], {"trials": 3}),
    ("zeros is for the families", "normal", [1, 2], {"zeros": True}),
    (
        "prior has kappa, but the family 'gamma'",
        "gamma",
        [1, 2],
        {"prior": pr.GLMPrior(kappa=(1, 1))},
    ),
    ("family must be one of", "gaussian", [1, 2], {}),
    ("is constant", "gamma", [0, 2, 2], {}),
]


@pytest.mark.parametrize(("message", "family", "observed", "options"), ERRORS)
def test_bad_input_is_named(message, family, observed, options):
    with pytest.raises((ValueError, TypeError), match=message):
        build(family, observed, **options)


def test_only_the_laws_in_use_are_loaded_and_so_compiled():
    script = (
        "import sys, pymc as pm, pymc_regimes as pr\n"
        "with pm.Model(): pr.SwitchingGLM('y', [[1.0]], family='gamma', observed=[1.0, 2.0])\n"
        "print(*(x.split('.')[-1] for x in sys.modules if '.families.' in x or x.endswith('_law')))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert set(done.stdout.split()) - {"mixture_law"} == {"gamma"}
