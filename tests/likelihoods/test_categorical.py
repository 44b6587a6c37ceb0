"""Symbols: against hmmlearn, enumeration and NUTS, in every form that they come in."""

from itertools import combinations

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from hmmlearn.hmm import CategoricalHMM
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_regimes as pr
from pymc_regimes.inputs import decode, read_symbols
from tests import oracles
from tests.helpers import assert_gradient_matches_differences, fit_of, sample
from tests.likelihoods.discrete import (
    CHAINS,
    START,
    P,
    Z,
    assert_keeps_the_contract,
    draws_given_a_path,
    quick_graphs,  # noqa: F401
    segment_evidence,
)
from tests.mcmc import SIZES, assert_keeps_the_joint_law, assert_same_law, stack

NAMES = ["$5<b>", "dry", "wet$"]
CODES = [1, 1, None, 2, 0, 2, 1]
CHANCES = np.array([[0.1, 0.7, 0.2], [0.35, 0.05, 0.6]])
FIT = fit_of(y_p=[CHANCES])


def spelt(symbols, codes=CODES):
    return [None if code is None else symbols[code] for code in codes]


WORDS = pd.Series(spelt(NAMES), pd.period_range("2020Q1", periods=7, freq="Q"))


def build(observed=WORDS, chain=lambda: P, **options):
    with pm.Model() as model:
        pr.SwitchingCategorical("y", chain(), observed=observed, **options)
    return model


def enumerated(codes=CODES, chances=CHANCES):
    table = np.array([np.zeros(2) if x is None else np.log(chances[:, x]) for x in codes])
    return oracles.Enumeration(START, P, oracles.from_table(table), len(codes))


def log_likelihood(model, fit=FIT, **new):
    return float(pr.log_likelihood(fit.copy(), model=model, kind="one_step", **new).sum())


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(2, 6))
def test_the_likelihood_and_the_regimes_match_hmmlearn(seed, n_regimes, n_symbols):
    rng, peer = np.random.default_rng(seed), CategoricalHMM(n_regimes, n_features=n_symbols)
    peer.startprob_, *rows = rng.dirichlet(np.ones(n_regimes), n_regimes + 1)
    peer.transmat_, peer.emissionprob_ = (
        np.array(rows),
        rng.dirichlet(np.ones(n_symbols), n_regimes),
    )
    codes = peer.sample(200, random_state=seed)[0]
    observed = pd.Categorical.from_codes(codes[:, 0], list("zaybxc")[:n_symbols])
    model = build(observed, lambda: pr.Chain(peer.transmat_, peer.startprob_))
    fit = fit_of(y_p=[peer.emissionprob_])
    assert log_likelihood(model, fit) == pytest.approx(peer.score(codes), rel=1e-10)
    assert_allclose(pr.state_probabilities(fit, model=model), peer.predict_proba(codes), atol=1e-9)


FORMS = {
    "list": (NAMES, list),
    "text": (NAMES, lambda x: pd.Series(x, dtype="string")),
    "frame": (NAMES, lambda x: pd.DataFrame({"day": pd.date_range("2020", periods=7), "sky": x})),
    "masked": (NAMES, lambda x: np.ma.masked_equal(np.array(x, str), "None")),
    "xarray": (NAMES, lambda x: xr.DataArray(np.array(x, object), dims="time")),
    "polars": (NAMES, pl.Series),
    "enum": (NAMES[::-1], lambda x: pl.Series(x, dtype=pl.Enum(NAMES[::-1]))),
    "categorical": (NAMES[::-1], lambda x: pd.Categorical(x, NAMES[::-1])),
    "integers": ([-1, 2, 10], lambda x: pd.Series(x, dtype="Int64")),
    "floats": ([1, 2, 3], lambda x: np.array(x, float)),
    "categorical integers": ([2, 0, 1], lambda x: pd.Categorical(x, [2, 0, 1])),
    "intervals": (pd.interval_range(0, 3), lambda x: pd.Categorical(x, pd.interval_range(0, 3))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit_under_its_own_symbols(form):
    symbols, convert = FORMS[form]
    model, expected = build(convert(spelt(symbols))), enumerated([*CODES, 2, 0])
    shown = [str(x) for x in symbols] if form == "intervals" else symbols
    assert list(model.coords["y_symbol"]) == shown
    later = spelt(symbols, [2, 0])
    assert log_likelihood(model, later=later) == pytest.approx(expected.log_likelihood)


@given(
    st.one_of(
        st.lists(st.none() | kind, min_size=1).filter(lambda x: set(x) != {None})
        for kind in (st.booleans(), st.integers(-(2**62), 2**62), st.text("a $1<é", max_size=3))
    )
)
def test_reading_symbols_loses_nothing(values):
    data = read_symbols(values, "observed")
    found = decode(data.values, data.labels.symbols).tolist()
    assert [(x, type(x)) for x in found] == [(x, type(x)) for x in values]
    assert data.labels.symbols.tolist() == sorted(data.labels.symbols.tolist())


def test_the_kernels_keep_the_contract_on_a_panel():
    prior = pr.CategoricalPrior([0.5, 2.0, 1.0])
    model = build([WORDS, WORDS[:2]], lambda: pr.DirichletChain("c", 3), prior=prior)
    assert_keeps_the_contract(model)
    assert_gradient_matches_differences(model)


def test_a_segments_evidence_is_that_of_polyas_urn():
    weights, cuts = np.array([0.5, 2.0, 1.0]), [0, 2, 3, 7]
    prior = pr.CategoricalPrior(dict(zip(NAMES[::-1], weights[::-1], strict=True)))
    evidence = segment_evidence(build(WORDS, lambda: pr.BreakChain("c", 1), prior=prior), cuts)
    for i, j in combinations(range(len(cuts)), 2):
        urn, expected = weights.copy(), 0.0
        for code in (x for x in CODES[cuts[i] : cuts[j]] if x is not None):
            expected += np.log(urn[code] / urn.sum())
            urn[code] += 1
        assert evidence[i, j] == pytest.approx(expected, abs=1e-12)


def test_a_tempered_update_is_dirichlet():
    model = build(WORDS, lambda: pr.DirichletChain("c", 2))
    found = draws_given_a_path(model, [0, 0, 0, 0, 1, 1, 0], 4000, power=0.3)["p"][:, 0]
    exact = stats.dirichlet(1 + 0.3 * np.array([0, 3, 1])).rvs(20_000, random_state=0)
    assert_same_law(found[None], exact[None])


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("is_counted", [False, True])
def test_the_update_keeps_the_joint_law(is_counted, size):
    counts = {"max_states": 3} if is_counted else {"n_states": 2}
    prior = pr.CategoricalPrior([0.7, 2.0, 1.0])
    with build([0, 1, 2, 1, 1], lambda: pr.DirichletChain("c", **counts), prior=prior) as model:
        assert_keeps_the_joint_law(
            model, [(pr.SplitMerge if is_counted else pr.RegimeGibbs)()], size
        )


def two_spells(size):
    rng = np.random.default_rng(0)
    return [*rng.choice(NAMES, size, p=[0.2, 0.8, 0]), *rng.choice(NAMES, size, p=[0.1, 0, 0.9])]


@pytest.mark.slow
@pytest.mark.parametrize("order", [None, "p[dry]"])
def test_gibbs_agrees_with_nuts_and_numbers_the_regimes_alike(order):
    fits = []
    for sampler in ("gibbs", "nuts"):
        with pm.Model():
            chain = pr.DirichletChain("c", 2, order=order, sampler=sampler)
            pr.SwitchingCategorical("y", chain, observed=[None, *two_spells(40)], sampler=sampler)
            fit = sample(2000, tune=1000, nuts_sampler="pymc")
            fits.append(stack(pr.relabel(fit) if sampler == "nuts" else fit, ["c_P", "y_p"]))
            assert pr.summary(fit).regimes["p[dry]"].idxmax() == (1 if order else 0)
        assert ("diverging" in fit.sample_stats) == (sampler == "nuts")
    assert_same_law(*fits)


@pytest.mark.parametrize("chain", CHAINS)
def test_it_samples_forecasts_and_dates_changes_on_every_chain(chain):
    with build(np.repeat([False, True], 30), CHAINS[chain]):
        fit = sample(100, tune=100, chains=1)
        starts = pr.changepoints(fit).start
        outlook = pr.forecast(fit, 1, random_seed=0, **{"Z": Z[60:]} if chain == "logit" else {})
    assert "diverging" not in fit.sample_stats  # no part of it went to NUTS
    assert int(starts[1:].idxmax()) == 30
    assert outlook.predictions["y"].dtype == bool
    assert outlook.probabilities().sel(symbol=True).item() > 0.7


def test_a_fit_is_ordered_by_a_symbol_and_reopens_only_under_its_own_symbols(tmp_path):
    def chain():
        return pr.DirichletChain("c", 2, order="p[dry]")

    with build(two_spells(20), chain):
        fit = sample(100, tune=100)
        before = pr.forecast(fit).summary()
    assert fit.posterior["y_p"].sel(y_symbol="dry").mean(("chain", "draw")).argmax("c_state") == 1
    saved = az.from_netcdf(pr.to_netcdf(fit, tmp_path / "fit.nc"))
    after = pr.forecast(saved, model=build(two_spells(20), chain)).summary()
    pd.testing.assert_frame_equal(before, after)
    with pytest.raises(ValueError, match="another kind of 'y'"):
        pr.forecast(saved, model=build([x.replace("wet", "snow") for x in two_spells(20)], chain))


def test_forecasts_are_symbols_with_exact_probabilities_and_scores(tmp_path):
    both = [CHANCES, CHANCES[:, ::-1]]
    with build():
        outlook = pr.forecast(fit_of(y_p=both), 2, draws=2000, random_seed=0)
    expected = np.mean(
        [enumerated([*CODES, None, None], x).probabilities()[-2:] @ x for x in both], axis=0
    )
    assert_allclose(outlook.probabilities().sel(symbol=NAMES), expected)
    drawn = outlook.predictions["y"].isel(time=0).values.ravel()
    oracles.assert_counts_match(np.array([(drawn == x).sum() for x in NAMES]), expected[0])
    assert outlook.history.dropna("time").values.tolist() == WORDS.dropna().tolist()
    assert list(outlook.summary()) == ["mode", *(f"p[{x}]" for x in NAMES)]
    assert "<b>" not in outlook._repr_html_()

    scores, likeliest = outlook.score(["dry", None]), NAMES[expected[0].argmax()]
    assert scores.iloc[0].to_dict() == {
        "observed": "dry",
        "mode": likeliest,
        "hit": likeliest == "dry",
        "brier": pytest.approx(((expected[0] - [0, 1, 0]) ** 2).sum()),
        "log_score": pytest.approx(np.log(expected[0, 1])),
    }
    assert scores.iloc[1].drop("mode").isna().all()
    saved = xr.load_dataset(pr.to_netcdf(outlook.predictions, tmp_path / "draws.nc"))
    assert_array_equal(saved["y"], outlook.predictions["y"])
    with pytest.raises(TypeError, match="no quantiles"):
        outlook.quantiles(0.5)
    with pytest.raises(TypeError, match="no quantiles"):
        outlook.expected_shortfall()
    with pytest.raises(TypeError, match="draws holds symbols"):
        pr.crps(outlook.predictions["y"], ["dry", "dry"])


@pytest.mark.parametrize("exact", [True, False])
def test_one_step_forecasts_of_a_ragged_panel_match_enumeration(exact):
    with build({"long": spelt([1, 4, 6]), "short": [4, 6]}):
        ahead = pr.one_step_forecasts(FIT, exact=exact, draws=1000, random_seed=0)
    for name, codes in {"long": CODES, "short": [1, 2]}.items():
        expected = enumerated(codes).probabilities("predicted") @ CHANCES
        found = ahead.probabilities().sel(series=name).dropna("time")
        assert_allclose(found, expected, atol=1e-12 if exact else 4.5 * 0.5 / 1000**0.5)
    assert set(ahead.predictions["y"].to_series().dropna()) == {1, 4, 6}
    assert ahead.score().loc["short", "observed"].tolist() == [4, 6]


def test_residuals_lie_within_each_symbols_step():
    found = special.ndtr(pr.residuals(FIT, model=build()).to_numpy())
    steps = np.pad(enumerated().probabilities("predicted") @ CHANCES, [(0, 0), (1, 0)]).cumsum(1)
    for share, edges, code in zip(found, steps, CODES, strict=True):
        assert np.isnan(share) if code is None else edges[code] < share < edges[code + 1]


def test_the_summary_and_the_plots_show_symbols_and_no_mean():
    known = ["b", None, None, "a", None, None, None]
    with pm.Model(coords={"regime": ["a", "b"], "quarter": WORDS.index.to_timestamp()}):
        pr.SwitchingCategorical("y", P, observed=WORDS, known=known, dims="quarter")
        assert pr.viterbi(FIT).values[[0, 3]].tolist() == [1, 0]
        report, outlook, top = pr.summary(FIT), pr.forecast(FIT, 2), pr.plot_regimes(FIT)[0]
    assert_allclose(report.regimes[[f"p[{x}]" for x in NAMES]], CHANCES)
    assert "mean" not in repr(report)
    assert "$5&lt;b&gt;" in report._repr_html_()
    ahead = pr.plot_forecast(outlook)
    assert_allclose(ahead.collections[0].get_array(), outlook.probabilities().T)
    for ax in (top, ahead):
        ax.figure.canvas.draw()
        assert [x.get_text() for x in ax.get_yticklabels()] == [r"\$5<b>", "dry", r"wet\$"]
        assert_array_equal(ax.lines[0].get_ydata()[:7], np.array(CODES, float))


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_backtest_scores_symbols_and_resumes(dtype, tmp_path):
    def fixed(y):
        assert y.dtype == dtype
        return pm.do(build(y), {"y_p": CHANCES})

    options = {"initial": 5, "folder": tmp_path, "progressbar": False}
    first, again = (pr.backtest(fixed, WORDS.astype(dtype), **options) for _ in range(2))
    expected = np.diff([enumerated().log_density(slice(t)) for t in range(5, 8)])
    assert_allclose(first["log_score"], expected)
    assert first["observed"].tolist() == spelt(NAMES)[5:]
    pd.testing.assert_frame_equal(first, again)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": [1, 2, 2.5]}, "observed holds 2.5 at row 2.*pd.cut"),
        ({"observed": {"a": [1, 2], "b": [1, np.inf, 1]}}, "series 'b'.*holds inf at row 1"),
        ({"observed": ["x", "x"]}, r"only the symbols \['x'\].*pd.Categorical"),
        ({"observed": [np.nan] * 3}, r"only the symbols \[\].*pd.Categorical"),
        ({"observed": [1, "1", 2]}, "both the text '1'"),
        ({"observed": np.arange(1001)}, "1,001 symbols"),
        ({"prior": pr.CategoricalPrior({"dry": 1})}, r"concentration names \['dry'\]"),
        ({"prior": pr.CategoricalPrior([1, 2])}, "concentration has shape"),
    ],
)
def test_bad_input_is_refused_with_its_place(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


@pytest.mark.parametrize(("symbols", "unseen"), [(NAMES, "snow"), (NAMES, 1), ([1, 2, 5], 0)])
def test_an_unseen_symbol_is_refused_and_never_taken_for_a_code(symbols, unseen):
    new, message = [symbols[0], unseen], f"holds {unseen!r} at row 1, which is none of the symbols"
    with build(spelt(symbols)):
        for argument in ("later", "observed"):
            with pytest.raises(ValueError, match=f"{argument} {message}"):
                pr.forecast(FIT, **{argument: new})
        with pytest.raises(ValueError, match=f"actual {message}"):
            pr.forecast(FIT, 2).score(new)
