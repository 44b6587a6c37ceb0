"""The switching vector autoregression: its density, its update, its data and its results."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

import pymc_regimes as pr
from pymc_regimes._compat import get_group
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.blocks.matrices import from_coordinates, to_coordinates
from pymc_regimes.kernels.numerics.linear import TIMES_IN_CACHE, cross_products
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.moves import log_density
from pymc_regimes.sampling.engine.path_sampler import read_series
from pymc_regimes.sampling.steps.discovery import find_groups
from tests import oracles
from tests.helpers import (
    assert_gradient_matches_differences,
    draw,
    evaluate,
    fit_of,
    observed_logp,
    sample,
    shared_table,
)
from tests.mcmc import LIMIT, assert_keeps_the_joint_law, assert_same_law, stack

MACRO = pr.datasets.load("us_macro")
THREE = MACRO[["gdp_growth", "inflation", "tbill"]]
P = np.array([[0.8, 0.2], [0.35, 0.65]])
RNG = np.random.default_rng(0)
PRIOR = pr.VARPrior(
    cov=(9, [[4, 2, 0], [2, 5, 1], [0, 1, 3]]),
    coef_scale=0.25,
    coef_mean=0.05,
    nu=(8, 2),  # near zero, nu simulates data 1e14 times their noise, which rounding then loses
)


def parameters(width, seed=0, n_regimes=2):
    rng = np.random.default_rng(seed)
    cov = stats.invwishart(8, 9 * np.eye(3)).rvs(n_regimes, random_state=rng)
    return {"y_coef": rng.normal(0, 0.3, (n_regimes, 3, width)), "y_cov": cov.reshape(-1, 3, 3)}


def fixed(y, lags, X=None, chain=P):
    values = parameters(1 + 3 * lags + (X is not None))
    with pm.Model() as model:
        pr.SwitchingVAR("y", chain, X, lags=lags, prior=PRIOR, observed=y)
    return pm.do(model, values), *values.values()


def table_of(y, X, lags, coef, cov):
    table = np.zeros((len(y), len(coef)))
    for t in range(lags, len(y)):
        x = np.r_[1, [] if X is None else X[t], y[t - lags : t][::-1].ravel()]
        seen = ~np.isnan(y[t])
        if not np.isnan(x).any() and seen.any():
            for k in range(len(coef)):
                law = stats.multivariate_normal((coef[k] @ x)[seen], cov[k][seen][:, seen])
                table[t, k] = law.logpdf(y[t, seen])
    return table


def engine_of(model):
    point, [group] = model.initial_point(), find_groups(model)
    engine = Engine(model, group, [None], point)
    engine.load(point, np.random.default_rng(0))
    return engine, point


def with_holes(y):
    y = y.copy()
    y.iloc[3, 1] = y.iloc[6] = y.iloc[0, :2] = np.nan
    return y


@pytest.mark.parametrize(("lags", "has_x"), [(0, False), (0, True), (1, True), (2, False)])
@pytest.mark.filterwarnings("ignore:.*cannot sum a gap out")
def test_the_likelihood_and_the_regimes_match_enumeration(lags, has_x):
    y, X = with_holes(THREE[:11]), MACRO[["unemployment"]][:11] if has_x else None
    model, coef, cov = fixed(y, lags, X)
    table = table_of(y.to_numpy(), X if X is None else X.to_numpy(), lags, coef, cov)
    paths = oracles.Enumeration(oracles.stationary(P), P, oracles.from_table(table), 11)
    assert table.any()
    assert observed_logp(model) == pytest.approx(paths.log_likelihood)
    if not lags:  # with lags, the rows after a gap say more; see test_scenarios.py
        np.testing.assert_allclose(pr.state_probabilities(model=model), paths.probabilities())
    if not has_x:
        value = model["y"].type()
        symbolic = pm.logp(model["y"], value).eval({value: y.to_numpy()}, mode=NUMPY_MODE)
        assert symbolic == pytest.approx(paths.log_likelihood)


@pytest.mark.slow
def test_the_likelihood_matches_dynamax():
    hmm = pytest.importorskip("dynamax.hidden_markov_model")
    y = THREE.to_numpy()[:60] / 5
    start = pr.Chain(P, init=np.array([0.3, 0.7]))
    model, coef, cov = fixed(np.vstack([np.zeros((2, 3)), y]), 2, chain=start)  # its padding
    peer = hmm.LinearAutoregressiveHMM(2, 3, num_lags=2)
    values, _ = peer.initialize(
        initial_probs=np.array([0.3, 0.7]) @ P @ P,
        transition_matrix=P,
        emission_weights=coef[..., 1:],
        emission_biases=coef[..., 0],
        emission_covariances=cov,
    )
    values = pytest.importorskip("jax").device_put(values)
    expected = peer.marginal_log_prob(values, y, inputs=peer.compute_inputs(y))
    assert observed_logp(model) == pytest.approx(float(expected), rel=1e-5)


def test_the_priors_are_scipys_and_their_draws_follow_them():
    with pm.Model() as model:
        pr.SwitchingVAR("y", P, observed=THREE)
    prior, values = model["y"].owner.op.structure.blocks[1].prior, parameters(4)
    law, columns = stats.invwishart(prior.df, prior.scale), prior.basis.T @ prior.basis
    expected = sum(
        law.logpdf(cov) + stats.matrix_normal(prior.mean, cov, columns).logpdf(coef)
        for coef, cov in zip(*values.values(), strict=True)
    )
    point = {"y_coef": values["y_coef"], "y_cov_covariance__": to_coordinates(values["y_cov"])}
    plain, transformed = (
        model.compile_logp(model.free_RVs, jacobian=x, mode=NUMPY_MODE)(point)
        for x in (False, True)
    )
    assert plain == pytest.approx(expected)
    steps, lower = 1e-6 * np.eye(6), np.tril_indices(3)
    jacobians = [
        (from_coordinates(x + steps) - from_coordinates(x - steps))[:, *lower] / 2e-6
        for x in point["y_cov_covariance__"]
    ]
    assert transformed - plain == pytest.approx(np.linalg.slogdet(jacobians)[1].sum())
    covs = law.rvs(1500, random_state=RNG)
    coefs = prior.mean + np.linalg.cholesky(covs) @ RNG.normal(size=(1500, 3, 4)) @ prior.basis
    ours = [x[:, 1] for x in draw([model["y_coef"], model["y_cov"]], 1500)]
    assert_same_law(
        *(np.hstack([x.reshape(1500, -1) for x in y])[None] for y in (ours, (coefs, covs)))
    )
    assert_gradient_matches_differences(model)


VARIANTS = {
    "all": {},
    "shared lags": {"switching": ["intercept", "cov", "x"]},
    "shared cov": {"switching": ["lag 2"], "lags": 2},
    "only cov": {"switching": "cov"},
    "partial rows": {"lags": 0},
    "student partial rows": {"lags": 0, "tails": "student"},
    "student": {"tails": "student"},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_engines_density_is_the_models(name):
    y, X = THREE[:40], MACRO["unemployment"][:40].rename("x")
    with pm.Model() as model:
        y = with_holes(y) if "partial rows" in name else y
        pr.SwitchingVAR("y", pr.DirichletChain("c", 3), X, observed=y, **VARIANTS[name])
    engine, point = engine_of(model)
    engine.sweep().run(3)
    engine.store(point)
    [block], logp = engine.emissions, model.compile_logp(jacobian=False, mode=NUMPY_MODE)
    views = engine.state.views[block]
    # The kernels' coordinates are the factor's pivots and ratios, and the standard coefficients.
    pivots = views.get("pivots", views.get("shared_pivots"))
    jacobian = pivots.size * np.log(2) + 3 * np.log(pivots).sum()
    jacobian += 3 * np.log(block.prior.basis.diagonal()) @ np.where(block.switches, 3, 1)
    assert log_density(engine.shared) == pytest.approx(logp(point) + jacobian, rel=1e-9)
    before = logp(point)
    engine.renumber(np.array([2, 0, 1]))
    engine.store(point)
    assert logp(point) == pytest.approx(before, rel=1e-9)


def _give_data(model, holes):
    series = read_series(model, model["y"])

    def give(step, y):
        for worker in step.workers:
            engine, [block] = worker.engine, worker.engine.emissions
            series.observed[...] = np.where(holes, np.nan, y)
            fields = block.fields(model, [series], engine.state.views[block])
            for name in ("rows", "partial_rows"):
                getattr(engine.records[block], name)[...] = fields[name]

    return give


@pytest.mark.parametrize(
    ("name", "n_iterations"),
    [
        *((name, 2000) for name in ("shared lags", "partial rows", "student partial rows")),
        *(pytest.param(x, 20_000, marks=pytest.mark.slow) for x in (*VARIANTS, "unknown count")),
    ],
)
def test_the_update_keeps_the_joint_law(name, n_iterations):
    rng = np.random.default_rng(0)
    y, X = pd.DataFrame(rng.normal(size=(8, 3))), pd.Series(rng.normal(size=8), name="x")
    y, is_counted = with_holes(y) if "partial rows" in name else y, name == "unknown count"
    with pm.Model() as model:
        chain = pr.DirichletChain("c", **{"max_states" if is_counted else "n_states": 2})
        pr.SwitchingVAR("y", chain, X, prior=PRIOR, observed=y, **VARIANTS.get(name, {}))
        step = (pr.SplitMerge if is_counted else pr.RegimeGibbs)(sweeps=1)
    step.workers[0].follow(type(step.workers[0].plan)())  # jumps were fitted to the first data
    assert_keeps_the_joint_law(model, [step], n_iterations, set_data=_give_data(model, y.isna()))


def test_a_tempered_update_of_partial_rows_keeps_the_tempered_posterior():
    with pm.Model() as model:
        y = with_holes(pd.DataFrame(RNG.normal(size=(8, 3))))
        pr.SwitchingVAR("y", pr.DirichletChain("c", 2), lags=0, prior=PRIOR, observed=y)
    engine, _ = engine_of(model)
    engine.power[()] = 0.3
    tempered = engine.collect(engine.sweep(), 20_000)
    candidates = []
    for _ in range(20_000):  # importance sampling from the prior
        engine.state.count[()] = 0
        engine.program("draw_unused", engine.emissions)()
        engine.state.count[()] = 2
        engine.state.views[engine.chain]["P"][:] = RNG.dirichlet([1, 1], 2)
        engine.shared.describe()
        candidates.append((engine.shared.likelihood(), engine.features[1].mean()))
    weights, spreads = np.transpose(candidates)
    weights = np.exp(weights - weights.max()) / np.exp(weights - weights.max()).sum()
    found = tempered.features[:, 1].mean(1)
    error = np.hypot(
        found.reshape(40, -1).mean(1).std() / 40**0.5, spreads.std() * np.linalg.norm(weights)
    )
    assert abs(found.mean() - weights @ spreads) < LIMIT * error


def test_segments_weigh_what_their_predictive_densities_multiply_to():
    y = THREE[:12].to_numpy()
    with pm.Model() as model:
        pr.SwitchingVAR("y", pr.BreakChain("c", 1), prior=PRIOR, observed=y)
    engine, _ = engine_of(model)
    segments = engine.records[engine.emissions[0]].segments
    segments.cuts[:4], segments.n_pieces[()] = [0, 4, 9, 12], 3
    engine.program("weigh_segments", engine.emissions)()

    def log_mass(start, stop):  # by Bayes' rule, at the identity and the prior mean
        x = np.c_[np.ones(12), np.roll(y, 1, 0)][max(start, 1) : stop]
        errors, (df, scale) = y[max(start, 1) : stop] - 0.05 * x.sum(1)[:, None], PRIOR.cov
        rows = np.eye(len(x)) + 0.25**2 * x @ x.T
        after = stats.invwishart(df + len(x), scale + errors.T @ np.linalg.solve(rows, errors))
        density = stats.matrix_normal(rowcov=rows, colcov=np.eye(3)).logpdf(errors)
        return density + stats.invwishart(df, scale).logpdf(np.eye(3)) - after.logpdf(np.eye(3))

    ours = segments.evidence
    for i, cut in ((1, 4), (2, 9)):
        expected = log_mass(0, cut) + log_mass(cut, 12) - log_mass(0, 12)
        assert ours[0, i] + ours[i, 3] - ours[0, 3] == pytest.approx(expected)


@pytest.mark.parametrize("is_flat", [True, False])
def test_one_regime_agrees_with_statsmodels(is_flat):
    peer, prior = VAR(MACRO.to_numpy()).fit(2), None
    if is_flat:
        prior = pr.VARPrior(cov=(4, 1e-9), coef_scale=1e4)
    with pm.Model():
        pr.SwitchingVAR("y", [[1.0]], lags=2, prior=prior, observed=MACRO)
        fit = sample(1000, 20, 1)
        responses = pr.impulse_responses(fit, 12, per_draw=True)[0, :, 0]
    posterior = get_group(fit, "posterior").isel(chain=0)
    assert (
        abs(responses.mean("draw") - peer.irf(12).orth_irfs) <= 1.5 * responses.std("draw")
    ).all()
    if is_flat:
        cov = peer.sigma_u_mle * peer.nobs / (peer.nobs - 1)
        for draws, expected in ((posterior["y_coef"], peer.params.T), (posterior["y_cov"], cov)):
            assert (
                abs(draws.mean("draw") - expected) < LIMIT * draws.std("draw") / 1000**0.5
            ).all()
        exact = fit_of(y_coef=[[peer.params.T]], y_cov=[[peer.sigma_u]])
        with pm.Model():
            pr.SwitchingVAR("y", [[1.0]], lags=2, observed=MACRO)
            found = pr.impulse_responses(exact, 12)[0]
        np.testing.assert_allclose(found, peer.irf(12).orth_irfs, atol=1e-12)


@pytest.mark.parametrize("has_durations", [False, True])
def test_switching_responses_match_simulation(has_durations):
    values, n_paths = parameters(7), 40_000
    with pm.Model() as model:
        pmf = [[0, 1, 0], [0, 0, 1]]
        chain = (
            pr.DurationChain("c", 2, max_duration=3, pmf=pmf, init=[1, 0]) if has_durations else P
        )
        pr.SwitchingVAR("y", chain, lags=2, observed=THREE)
    found = pr.impulse_responses(None, 5, kind="switching", model=pm.do(model, values))
    assert found.dims == ("state", "step", "response", "shock")
    assert found["shock"].values.tolist() == list(THREE)
    slopes = values["y_coef"][..., 1:]
    for start in range(2):
        regimes, past = np.full(n_paths, start), np.zeros((n_paths, 6, 3))
        past[:, :3] = np.linalg.cholesky(values["y_cov"][start])
        for step in range(1, 6):
            regimes = (RNG.random(n_paths) < P[regimes, 1]).astype(int)
            if has_durations:
                regimes[:] = [0, 0, 1, 1, 1][(step + 2 * start) % 5]
            past = np.concatenate([slopes[regimes] @ past, past[:, :3]], 1)
            error = LIMIT * past[:, :3].std(0) / n_paths**0.5 + 1e-9
            assert (abs(found[start, step] - past[:, :3].mean(0)) < error).all()


def test_responses_hold_a_varying_chain_at_one_time():
    matrices, values = np.array([P, np.eye(2)] * 10), parameters(4)
    with fixed(THREE[:20], 1, chain=matrices)[0]:
        staying = pr.impulse_responses(steps=3)
        np.testing.assert_allclose(
            pr.impulse_responses(steps=3, kind="switching", at=THREE.index[1]), staying
        )
        averaged = pr.impulse_responses(steps=1, kind="switching")
    slopes = np.tensordot(matrices.mean(0), values["y_coef"][..., 1:], 1)
    np.testing.assert_allclose(averaged[:, 1], slopes @ staying[:, 0].values)


@pytest.mark.filterwarnings("ignore:.*cannot sum a gap out")
def test_forecasts_are_joint_and_keep_what_a_ragged_last_row_holds():
    y = THREE[:9].copy()
    model, coef, cov = fixed(y, 1)
    outlook = pr.forecast(steps=2, draws=4000, random_seed=1, model=model)
    shares = outlook.state_probabilities()[0].to_numpy()
    means, actual = coef @ np.r_[1, y.iloc[-1]], THREE[9:11]
    densities = [
        stats.multivariate_normal(*x).pdf(actual.iloc[0]) for x in zip(means, cov, strict=True)
    ]
    scores = outlook.score(actual.iloc[:, ::-1])
    np.testing.assert_allclose(scores["log_score"][:3], np.log(shares @ densities))
    np.testing.assert_allclose(scores["mean"][:3], shares @ means)
    assert outlook.predictions["variable"].values.tolist() == list(y)

    def assert_draws_match(draws, mean, cov):
        standard = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
        assert abs(standard.mean(1)).max() < LIMIT / len(draws) ** 0.5
        assert abs(np.cov(standard) - np.eye(3)).max() < LIMIT * (2 / len(draws)) ** 0.5

    first, regimes = (outlook.predictions[x].values[0, :, 0] for x in ("y", "y_state"))
    assert_draws_match(first[regimes == 1], means[1], cov[1])
    y.iloc[-1, 0] = np.nan
    model, coef, cov = fixed(y, 1, chain=pr.Chain(np.eye(2), init=[1, 0]))
    draws = pr.forecast(draws=4000, random_seed=1, model=model).predictions["y"].values[0, :, 0]
    mean, weights = coef[0] @ np.r_[1, y.iloc[-2]], np.linalg.solve(cov[0][1:, 1:], cov[0][1:, 0])
    last = np.r_[1, mean[0] + weights @ (y.iloc[-1, 1:] - mean[1:]), y.iloc[-1, 1:]]
    doubt = np.outer(coef[0, :, 1], coef[0, :, 1]) * (cov[0][0, 0] - weights @ cov[0][1:, 0])
    assert_draws_match(draws, coef[0] @ last, cov[0] + doubt)


def test_a_panel_is_its_series_one_by_one_and_draws_begin_as_the_data_do():
    series = {"a": THREE[:7], "b": THREE[20:25].iloc[:, ::-1]}
    model = fixed(series, 2)[0]
    alone = [observed_logp(fixed(x[list(THREE)], 2)[0]) for x in series.values()]
    assert observed_logp(model) == pytest.approx(sum(alone))
    drawn = evaluate(model["y"])
    np.testing.assert_array_equal(drawn[1, :2], THREE[20:22])
    assert np.isnan(drawn).any(-1).sum(1).tolist() == [0, 2]


@pytest.mark.parametrize("switching", [None, ["cov", "lags"]])
def test_units_levels_and_the_order_of_columns_change_no_density(switching):
    def density(y, change):
        """At parameters that are the same for ``THREE @ change.T``, per unit of the original's."""
        with pm.Model() as model:
            pr.SwitchingVAR("y", P, lags=2, switching=switching, observed=y)
        coef, cov = parameters(7).values()
        coef[..., 0] = coef[0, :, 0]
        inner = np.linalg.inv(np.kron(np.eye(2), change))
        coef = change @ np.concatenate([coef[..., :1], coef[..., 1:] @ inner], -1)
        point = {"y_coef": coef, "y_own_coef": coef[..., 1:], "y_shared_coef": coef[0, :, :1]}
        point["y_cov_covariance__"] = to_coordinates(change @ cov @ change.T)
        point = {x.name: point[x.name] for x in model.value_vars}
        n_volumes = 200 + 2 * 4 + (1 if switching else 2)
        log_det = np.linalg.slogdet(change)[1]
        return model.compile_logp(jacobian=False, mode=NUMPY_MODE)(point) + n_volumes * log_det

    change = np.diag([1e-4, 1, 1e3])[[2, 0, 1]]
    assert density(THREE @ change.T, change) == pytest.approx(density(THREE, np.eye(3)), rel=1e-9)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (THREE.assign(flat=2.0), {}, "'flat' of observed is constant at 2"),
        (THREE.assign(none=np.nan), {"lags": 0}, "'none' of observed has no values"),
        (THREE.assign(none=np.nan), {}, "'none' of observed has no values"),
        (THREE.assign(real=THREE.tbill - THREE.inflation), {}, r"\['inflation', 'tbill', 'real'\]"),
        (THREE.assign(t=np.arange(202.0)), {}, "'t' of observed follows exactly"),
        (THREE.assign(change=THREE.tbill.diff()), {}, r"\['tbill', 'change'\] .* given the lags"),
        (THREE[:12], {"lags": 3}, "too few rows for lags=3 of 3 variables: 9 of its 12"),
        (THREE[:2], {"lags": 2}, "2 rows, too few for lags=2"),
        (THREE.to_numpy().T, {}, "Put time in the rows"),
        (dict(THREE), {}, "3 series of one variable each"),
        (THREE.set_axis(list("aba"), axis=1), {}, "two columns named 'a'"),
        (THREE, {"switching": ["tbill"]}, r"switching\[0\] must be one of"),
        (THREE, {"prior": pr.VARPrior(cov=(2, 1))}, "df of cov must be .* greater than 2"),
        (THREE, {"prior": pr.VARPrior(cov=(5, np.ones((3, 3))))}, "positive definite"),
        (THREE, {"prior": pr.VARPrior(coef_mean=np.ones(3))}, "a row for each of"),
    ],
)
def test_unusable_input_is_named(y, options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pr.SwitchingVAR("y", P, observed=y, **options)


def test_a_missing_value_under_lags_is_counted_and_labelled_priors_are_matched():
    y, scale = THREE.copy(), pd.Series({"tbill": 3, "gdp_growth": 1, "inflation": 2})
    y.iloc[50, 1] = np.nan  # the rest of its row counts, but not the two rows that it is a lag of
    y.iloc[:4, 0] = np.nan  # a column that starts late, as after differencing, loses nothing more
    with pm.Model() as model, pytest.warns(UserWarning, match="leaves out 2 likelihood") as caught:
        pr.SwitchingVAR("y", P, lags=2, prior=pr.VARPrior(cov=(5, scale)), observed=y)
    assert caught[0].filename == __file__
    assert model["y"].owner.op.structure.blocks[1].prior.scale.diagonal().tolist() == [1, 2, 3]


def test_a_forecast_is_drawn_with_a_row_for_each_variable():
    with pm.Model():
        emission = pm.MvNormal.dist([[0, 10, 20], [1, 11, 21]], np.eye(3))
        pr.HiddenMarkov("y", np.full((2, 2), 0.5), emission, observed=THREE)
        axes = pr.plot_forecast(pr.forecast(steps=2, draws=20))
    assert [ax.get_ylabel() for ax in axes] == list(THREE)
    np.testing.assert_allclose([ax.lines[1].get_ydata()[0] for ax in axes], [0.5, 10.5, 20.5])


@pytest.fixture(scope="module")
def macro():
    with pm.Model() as model:
        pr.SwitchingVAR("y", pr.DirichletChain("c", 2, order="sigma[tbill]"), observed=THREE)
        return model, sample(300, None)


def test_results_and_plots_name_the_columns(macro):
    model, fit = macro
    with model:
        regimes = pr.summary(fit).regimes
        axes, grid = pr.plot_regimes(fit), pr.plot_impulse_responses(fit, 4, shock="tbill")
        responses = pr.impulse_responses(fit, 4, per_draw=True)
        np.testing.assert_allclose(pr.impulse_responses(fit, 4), responses.mean(["chain", "draw"]))
        with pytest.raises(ValueError, match="leave_future_out"):
            pr.log_likelihood(fit)
    cov = get_group(fit, "posterior")["y_cov"].sel(y_equation="tbill", y_other_equation="tbill")
    np.testing.assert_allclose(regimes["sigma[tbill]"], (cov**0.5).mean(["chain", "draw"]))
    assert regimes["sigma[tbill]"].is_monotonic_increasing
    assert "corr[gdp_growth, inflation]" in regimes
    assert [ax.get_ylabel() for ax in (*axes[:3], *grid[:, 0])] == 2 * list(THREE)
    median = responses.sel(state=1, shock="tbill", response="inflation").median(["chain", "draw"])
    np.testing.assert_allclose(grid[1, 0].lines[-1].get_ydata(), median)


@pytest.mark.slow
@pytest.mark.parametrize("switching", [None, ["cov"]])
def test_gibbs_agrees_with_nuts_and_jumps_with_evidence(switching):
    y, fits, evidences = THREE.iloc[70:130, 1:], [], []

    def add(sampler="gibbs", **count):
        chain = pr.DirichletChain("c", **count, order="sigma", sampler=sampler)
        pr.SwitchingVAR("y", chain, switching=switching, observed=y, sampler=sampler)

    for sampler in ("gibbs", "nuts"):
        with pm.Model():
            add(sampler, n_states=2)
            fits.append(pr.relabel(sample(1500, 600)))
    assert_same_law(*(stack(fit, ["y_coef", "y_cov", "c_P"]) for fit in fits))
    for count in (1, 2, 3):
        with pm.Model():
            add(n_states=count)
            evidences.append(pr.log_evidence(sample(3000), random_seed=0))
    with pm.Model():
        add(max_states=3)
        found = pr.model_probabilities(fit := sample(4000))
        whole = pr.log_evidence(fit, random_seed=0)
        assert pr.impulse_responses(pr.condition(fit, n_states=2), 2).shape == (2, 3, 2, 2)
    logs, error = np.array(evidences, float), max(x.mcse for x in evidences)
    total = np.logaddexp.reduce(logs)
    assert abs(found["probability"] - np.exp(logs - total)).max() < LIMIT * (
        error / 2 + found["mcse"].max()
    )
    assert abs(float(whole) - total + np.log(3)) < LIMIT * np.hypot(error, whole.mcse)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_economy_calms_after_the_mid_1980s(seed):
    with pm.Model():
        pr.SwitchingVAR("y", pr.DirichletChain("c", 2), lags=2, observed=MACRO)
        fit = sample(1000, None, seed=seed)
        report, calm = pr.summary(fit), pr.state_probabilities(fit).isel(state=0).to_series()
        with warnings.catch_warnings(action="error"):
            bounds = pr.forecast(fit, 40, random_seed=seed).quantiles([0.025, 0.975])
    assert report.converged
    assert calm["1985":"2006"].mean() > 0.85 > 0.5 > calm["1970":"1983"].mean()
    # Over four times the horizon a random walk's band doubles, and an explosive one's does more.
    widths = bounds.isel(quantile=1) - bounds.isel(quantile=0)
    assert (widths.isel(time=39) < 2 * widths.isel(time=9)).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_regimes", [2, 3])
def test_stock_markets_converge_and_move_together_in_a_crisis(n_regimes, seed):
    returns = shared_table("eu_stocks")[["DAX", "SMI", "CAC", "FTSE"]]
    with pm.Model():
        pr.SwitchingVAR("y", pr.DirichletChain("c", n_regimes), lags=0, observed=returns)
        report = pr.summary(sample(1000, None, seed=seed))
    assert report.converged
    assert report.regimes["corr[DAX, CAC]"].iloc[-1] > report.regimes["corr[DAX, CAC]"].min()


def test_a_long_series_is_taken_in_pieces_that_miss_no_row():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2 * TIMES_IN_CACHE + 7, 2))
    groups, weights = rng.integers(-1, 2, len(y)), rng.random(len(y))
    products = cross_products(y.T[:1].copy(), y[:, 1].copy(), weights, groups, 2)
    expected = [np.tril((y.T * weights * (groups == g)) @ y) for g in (0, 1)]
    np.testing.assert_allclose(products, expected)
    with pm.Model() as model:
        pr.SwitchingVAR("y", pr.DirichletChain("c", 2), observed=y)
    point = model.initial_point()
    engine = Engine(model, *find_groups(model), [None], point)
    engine.load(point, rng)
    engine.sweep().run(2)
    engine.store(point)
    engine.load(point, rng)
    logp = model.compile_logp(model.observed_RVs, mode=NUMPY_MODE)(point)
    assert log_density(engine.shared) - engine.shared.prior() == pytest.approx(logp, rel=1e-9)


@pytest.mark.filterwarnings("ignore:.*cannot sum a gap out")
def test_student_tails_have_the_multivariate_density_of_what_was_seen():
    y, values = with_holes(THREE[:11]), parameters(4, n_regimes=1) | {"y_nu": 4.0}
    with pm.Model() as model:
        pr.SwitchingVAR("y", [[1.0]], tails="student", prior=PRIOR, observed=y)
    total = 0.0
    for past, row in pairwise(y.to_numpy()):
        if (seen := ~np.isnan(row)).any() and not np.isnan(past).any():
            mean, scale = values["y_coef"][0] @ np.r_[1, past], values["y_cov"][0]
            total += stats.multivariate_t(mean[seen], scale[seen][:, seen], 4).logpdf(row[seen])
    assert observed_logp(pm.do(model, values)) == pytest.approx(total)


def test_decompositions_and_other_shocks_match_statsmodels():
    X = MACRO[["unemployment"]]
    peer = pytest.importorskip("statsmodels.tsa.api").VAR(THREE.to_numpy(), X.to_numpy()).fit(2)
    with pm.Model() as model:
        pr.SwitchingVAR("y", [[1.0]], X, lags=2, observed=THREE)
    model = pm.do(model, {"y_coef": peer.params.T[None], "y_cov": peer.sigma_u[None]})
    found = pr.variance_decomposition(steps=6, model=model)[0]
    np.testing.assert_allclose(found.transpose("response", ...), peer.fevd(6).decomp, atol=1e-10)
    impacts = {"generalised": peer.sigma_u / peer.sigma_u.diagonal() ** 0.5}
    for shocks, impact in (impacts | {"predictors": peer.params[1:2].T}).items():
        found = pr.impulse_responses(steps=6, shocks=shocks, model=model)[0]
        np.testing.assert_allclose(found, peer.ma_rep(6) @ impact, atol=1e-10)
    assert found["shock"].values.tolist() == ["unemployment"]
