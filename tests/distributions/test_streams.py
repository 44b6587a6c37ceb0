"""Streams of different laws on one path, each with its own gaps."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.integrate import quad

import pymc_regimes as pr
from tests import oracles
from tests.helpers import (
    assert_gradient_matches_differences,
    draw,
    evaluate,
    observed_logp,
    sample,
    shared_table,
)
from tests.likelihoods.discrete import START, P, quick_graphs  # noqa: F401
from tests.mcmc import LIMIT, assert_same_law, stack

TRACK = pd.DataFrame(
    {
        "step": [0.1, np.nan, 2.5, np.nan, 1.2, 0.3],
        "angle": [np.nan, 2.9, 0.1, np.nan, -0.4, -2.0],
        "$calls$": [3, 0, np.nan, np.nan, 1, 6],
    },
    pd.date_range("2020-01-01", periods=6),
)
LAWS = {
    "step": [stats.expon(scale=0.25), stats.gamma(3, scale=0.5)],
    "angle": [stats.vonmises(0.5, 3.0), stats.vonmises(4.0, 0.0)],
    "$calls$": [stats.poisson(4.0), stats.poisson(0.5)],
}


def streams():
    return {
        "step": [pm.Exponential.dist(4.0), pm.Gamma.dist(3, 2)],
        "angle": pm.VonMises.dist([3.0, 0.0], [0.5, 4.0]),
        "$calls$": pm.Poisson.dist([4.0, 0.5]),
    }


def build(observed=TRACK, emission=streams, **options):
    with pm.Model() as model:
        pr.HiddenMarkov("y", P, emission(), observed=observed, **options)
    return model


def enumerated(frame=TRACK):
    table = sum(
        np.nan_to_num(
            [getattr(x, "logpmf" if "calls" in name else "logpdf")(frame[name]) for x in laws]
        )
        for name, laws in LAWS.items()
    )
    return oracles.Enumeration(START, P, oracles.from_table(table.T), len(frame))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_streams_with_separate_gaps_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    frame = TRACK.fillna(1.0).mask(rng.random(TRACK.shape) < rng.uniform(-0.3, 1.2, 3))
    model, expected = build(frame[rng.permutation(frame.columns)]), enumerated(frame)
    assert observed_logp(model) == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert_allclose(pr.state_probabilities(model=model), expected.probabilities(), atol=1e-6)


def test_every_form_of_the_data_gives_the_same():
    expected, backwards = enumerated().log_likelihood, TRACK.iloc[::-1, ::-1]
    for form in (TRACK.to_numpy(), dict(backwards), backwards.reset_index(), backwards.to_xarray()):
        assert observed_logp(build(form)) == pytest.approx(expected)
    tracks = pr.panel(pd.concat([TRACK.assign(who="a"), TRACK[:3].assign(who="b")]), id="who")
    assert observed_logp(build(tracks)) == pytest.approx(
        expected + enumerated(TRACK[:3]).log_likelihood
    )
    with pm.Model():
        held = pm.Data("held", TRACK[-2:].to_numpy())
        pr.HiddenMarkov("y", P, streams(), observed=held)
        found = pr.log_likelihood(kind="one_step", observed=backwards)
    assert float(found.sum()) == pytest.approx(expected)


def test_gaps_spoil_no_gradient():
    def learnt():
        scale, kappa = (pm.LogNormal(name, shape=2) for name in ("scale", "kappa"))
        step, angle = pm.Gamma.dist(scale + 1, scale), pm.VonMises.dist(kappa - 1, kappa)
        return {"step": step, "angle": angle, "$calls$": pm.Poisson.dist(scale)}

    assert_gradient_matches_differences(build(emission=learnt))


def test_draws_share_one_path():
    emission = {"level": pm.Normal.dist([0, 100]), "count": pm.Poisson.dist([50, 1e-9])}
    series = pr.HiddenMarkov.dist(P, emission, shape=(2000, 2, 2))
    level, count = np.moveaxis(values := draw(series, 1), -1, 0)
    assert_array_equal(level > 50, count == 0)
    expected = (START[:, None] * P).ravel()
    oracles.assert_counts_match(np.bincount((level > 50) @ [2, 1]), expected)
    assert np.isfinite(evaluate(pm.logp(series, values))).all()


def test_forecasts_are_exact_for_each_stream_that_allows_it():
    outlook = pr.forecast(model=build(TRACK[:5]), draws=1000, random_seed=0)
    whole, table = enumerated(), outlook.score(TRACK[5:].iloc[:, ::-1]).droplevel("time")
    weights = whole.probabilities("predicted")[-1]
    assert outlook.exact.values.tolist() == [[True, False, True]]
    assert_allclose(table["log_score"], whole.log_likelihood - whole.log_density(slice(5)), 1e-6)
    for name in ("step", "$calls$"):
        assert table["mean"][name] == pytest.approx(weights @ [x.mean() for x in LAWS[name]], 1e-6)
    assert table.loc["$calls$", "upper"] % 1 == 0
    is_straight = abs(outlook.predictions["y"].sel(variable="angle")) < 1
    chance = weights @ [x.cdf(1) - x.cdf(-1) for x in LAWS["angle"]]
    assert abs(is_straight.mean() - chance) < LIMIT * 0.5 / 1000**0.5
    ahead = pr.one_step_forecasts(model=build(TRACK[:4]), later=TRACK[4:], draws=50).score()
    assert_allclose(ahead["log_score"].iloc[-3:], table["log_score"])


def test_a_stream_without_a_distribution_function_has_no_residuals():
    model = build(emission=lambda: streams() | {"angle": pm.SkewNormal.dist(mu=[3.0, 0.0])})
    with pytest.warns(UserWarning, match=r"streams \['angle'\].*NaN"):
        found = pr.residuals(model=model).notnull().any("time")
    assert found.values.tolist() == [True, False, True]


def test_residuals_and_the_summary_are_by_stream():
    with build():
        found = special.ndtr(pr.residuals()).to_pandas()
        table = pr.summary().regimes
    weights = enumerated().probabilities("predicted")

    def cdf(name, x):
        return (weights * np.transpose([law.cdf(x) for law in LAWS[name]])).sum(1)

    calls = TRACK["$calls$"]
    assert_allclose(found["step"], cdf("step", TRACK["step"]), 1e-6)
    is_within = found["$calls$"].between(cdf("$calls$", calls - 1), cdf("$calls$", calls))
    assert_array_equal(is_within, calls.notna())
    angles = TRACK["angle"]
    areas = [[quad(law.pdf, -np.pi, x)[0] for law in LAWS["angle"]] for x in angles.fillna(0)]
    assert_allclose(found["angle"], (weights * areas).sum(1) + 0 * angles, 1e-6)
    assert_allclose(
        table[["mean[step]", "mean[angle]", "sigma[$calls$]"]].T,
        [[0.25, 1.5], [3, 0], [2, 0.5**0.5]],
    )


def test_each_stream_is_plotted_by_itself():
    with build():
        *panels, _ = pr.plot_regimes()
        alone, _ = pr.plot_regimes(variable="angle")
    assert [ax.get_ylabel() for ax in panels] == ["step", "angle", r"\$calls\$"]
    for ax, name in [*zip(panels, TRACK, strict=True), (alone, "angle")]:
        assert_array_equal(ax.lines[0].get_ydata(), TRACK[name])


def test_a_backtest_has_a_row_for_each_stream():
    frame = TRACK.iloc[:, ::-1]
    table = pr.backtest(build, frame, multivariate=True, initial=4, horizon=2, progressbar=False)
    first = table[table["origin"] == TRACK.index[3]]
    assert_array_equal(
        first.pivot(index="time", columns="variable", values="observed")[list(frame)], frame[4:]
    )
    assert_allclose(
        first["log_score"][:3],
        np.diff([enumerated().log_density(slice(t)) for t in (4, 5)])[0],
        1e-6,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": TRACK.drop(columns="angle")}, "observed lacks the columns 'angle'"),
        ({"observed": TRACK.assign(who=1)}, "unknown columns 'who'"),
        ({"observed": TRACK.to_numpy()[:, :2]}, r"2 column\(s\), but emission has the streams"),
        ({"observed": TRACK.replace(2.5, -1)}, r"-1.0 at row 2 \(2020-01-03\), column 'step'"),
        ({"observed": TRACK.replace(6, 0.5)}, r"0.5 at row 5 \(2020-01-06\), column '\$calls"),
        ({"emission": dict}, "empty dict"),
        ({"emission": lambda: {"step": 1.0}}, r"emission\['step'\] must be made with .dist"),
        (
            {"emission": lambda: streams() | {"step": pm.Exponential.dist([1, 2, 3])}},
            r"emission\['step'\] has shape \(3,\)",
        ),
        (
            {"emission": lambda: {"step": pm.MvNormal.dist(np.eye(2), np.eye(2))}},
            "a stream is one column",
        ),
    ],
)
def test_bad_input_is_refused_with_its_place(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**options)


def test_dims_may_not_put_other_names_on_the_streams():
    coords = {"day": TRACK.index, "kind": TRACK.columns[::-1]}
    with pm.Model(coords=coords), pytest.raises(ValueError, match="dims ends in 'kind'"):
        pr.HiddenMarkov("y", P, streams(), observed=TRACK, dims=("day", "kind"))


@pytest.mark.slow
def test_two_exponential_streams_agree_with_one_law_of_their_pair():
    """Beside a conjugate chain, and against the same model written with one stream."""
    rng = np.random.default_rng(0)
    path = oracles.simulate_path(rng, oracles.sticky(2, 0.9), 150)
    waits = rng.exponential(np.array([1.0, 0.1])[path], (2, 150))
    fits = []
    for is_apart in (True, False):
        with pm.Model():
            rate = pm.Gamma("rate", [4, 40], 4)
            if is_apart:
                emission = {"u": pm.Exponential.dist(rate), "v": pm.Exponential.dist(rate)}
                pr.HiddenMarkov("y", pr.DirichletChain("c", 2), emission, observed=waits.T)
            else:  # the sum is sufficient
                chain = pr.DirichletChain("c", 2, sampler="nuts")
                pr.HiddenMarkov("y", chain, pm.Gamma.dist(2, rate), observed=waits.sum(0))
            fits.append(stack(sample(2000, tune=1000, nuts_sampler="pymc"), ["rate", "c_P"]))
    assert_same_law(*fits)


def elk_tracks():
    """Give step lengths, and the turning angles into them."""
    table = shared_table("elk")
    moves = -table.groupby("animal")[["easting", "northing"]].diff(-1)
    heading = np.arctan2(moves["northing"], moves["easting"]).where(table["step_km"] > 0)
    turn = (heading.groupby(table["animal"]).diff() + np.pi) % (2 * np.pi) - np.pi
    steps = table["step_km"].where(table["step_km"] > 0)  # a gamma law cannot emit the one zero
    return pr.panel(table[["animal"]].assign(step=steps, angle=turn), id="animal")


def elk_model():
    mean, sd = (pm.LogNormal(name, np.log([0.3, 3.0]), 0.7) for name in ("mean", "sd"))
    kappa = pm.HalfNormal("kappa", 2, shape=2)
    emission = {
        "step": pm.Gamma.dist(mu=mean, sigma=sd),
        "angle": pm.VonMises.dist([np.pi, 0], kappa),
    }
    return pr.HiddenMarkov("y", pr.DirichletChain("c", 2), emission, observed=elk_tracks())


@pytest.mark.slow
def test_the_elk_have_a_camp_where_they_turn_back_and_long_moves():
    with pm.Model():
        elk_model()
        fit = sample(1000, tune=1000)
        report = pr.summary(fit)
    camped, moving = report.regimes["mean[step]"]
    assert (report.converged, report.problems) == (True, [])
    assert 0.25 < camped < 0.5 < 2 < moving < 5
    assert fit.posterior["kappa"][..., 0].quantile(0.01) > 0.2
