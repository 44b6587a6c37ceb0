"""`SwitchingStateSpace` against Kim's own steps, sums over paths, and published values."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from tests.gaussian_paths import Exact, Linear, assert_moments_match, joint_normal, kim_filter
from tests.helpers import assert_gradient_matches_differences, draw, observed_logp, shared_table
from tests.oracles import simulate_path

P = np.array([[0.8, 0.2], [0.3, 0.7]])


def random_system(seed=0, n_regimes=2, is_diagonal=False):
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.normal(size=(n_regimes, *shape))

    Q, R, start = ((x := normal(n, n)) @ x.mT / 2 + np.eye(n) / 4 for n in (2, 3, 2))
    R = R * np.eye(3) if is_diagonal else R
    return Linear(normal(2, 2) / 2.5, normal(3, 2), Q, R, normal(2), normal(3), normal(2), start)


def series(x, n_steps=7, seed=0):
    y = draw(
        pr.SwitchingStateSpace.dist(P, **x._asdict(), switching=x._fields, shape=(n_steps, 3)),
        1,
        seed,
    )
    y[1, 0] = y[3] = y[-1, 1:] = np.nan
    return y


def build(x, y, chain=P, **options):
    with pm.Model() as model:
        pr.SwitchingStateSpace(
            "y", chain, **x._asdict(), switching=x._fields, observed=y, **options
        )
    return model


@pytest.mark.parametrize("is_diagonal", [True, False])
@pytest.mark.parametrize("n_regimes", [2, 3])
def test_it_is_kims_filter(n_regimes, is_diagonal):
    x, y = random_system(1, n_regimes, is_diagonal), series(random_system(), 30)
    matrix = 0.7 * np.eye(n_regimes) + 0.3 / n_regimes
    model, (total, filtered) = build(x, y, matrix), kim_filter(x, matrix, y)
    assert observed_logp(model) == pytest.approx(total, rel=1e-10)
    np.testing.assert_allclose(
        pr.state_probabilities(model=model, kind="filtered"), filtered, atol=1e-10
    )


def test_its_error_against_all_paths_is_as_the_manual_says():
    errors = []
    for seed in range(20):
        x = random_system(seed, is_diagonal=True)
        rng = np.random.default_rng(seed)
        mean, cov = joint_normal(x, simulate_path(rng, P, 8))
        y = (mean[:24] + np.linalg.cholesky(cov[:24, :24]) @ rng.normal(size=24)).reshape(8, 3)
        model, exact = build(x, y), Exact(x, P, y)
        worst = abs(pr.state_probabilities(model=model) - exact.probabilities).max()
        errors.append([abs(observed_logp(model) - exact.log_likelihood), worst])
    np.testing.assert_allclose(np.median(errors, 0), [0.0, 0.009], atol=0.001)
    np.testing.assert_allclose(np.max(errors, 0), [0.005, 0.252], atol=0.001)


def test_with_nothing_switching_it_is_a_state_space():
    x, y = random_system(), series(random_system(), 20)
    own = {name: getattr(x, name)[0] for name in ("A", "C", "Q", "R", "init_mean", "init_cov")}
    with pm.Model() as plain:
        pr.StateSpace("y", **own, observed=y)
    with pm.Model() as model:
        pr.SwitchingStateSpace("y", P, **own, switching=[], observed=y)
    assert observed_logp(model) == pytest.approx(observed_logp(plain), rel=1e-10)
    for kind in ("predicted", "filtered", "smoothed"):
        found, expected = (pr.state_estimates(model=m, kind=kind) for m in (model, plain))
        for name in ("mean", "covariance"):
            np.testing.assert_allclose(found[name], expected[name], atol=1e-9)
    np.testing.assert_allclose(pr.residuals(model=model), pr.residuals(model=plain), atol=1e-9)
    found, expected = (pr.forecast(model=m, draws=5) for m in (model, plain))
    np.testing.assert_allclose(
        found.score([[0.1, np.nan, 1]]), expected.score([[0.1, np.nan, 1]]), atol=1e-6
    )


def test_known_regimes_make_it_exact_and_states_gaps_and_scenarios_are_gaussian():
    x, path = random_system(2), [0, 1, 1, 0, 1, 0, 0]
    model, y = build(x, y := series(x), known=path), np.vstack([y, np.full((2, 3), np.nan)])
    y[-1, 0], regimes = 2.0, dict(enumerate(path))
    past, exact = Exact(x, P, y[:-2], regimes), Exact(x, P, y, regimes)
    assert observed_logp(model) == pytest.approx(past.log_likelihood, rel=1e-10)
    states = pr.state_estimates(model=model)
    np.testing.assert_allclose(
        [states["mean"], states["sd"]], [past.state_mean, past.state_sd], atol=1e-9
    )
    assert_moments_match(pr.impute(model=model, random_seed=0)[0].values, past.mean, past.sd)
    outlook = pr.forecast(steps=2, model=model, given=y[-2:], draws=2000, random_seed=0)
    assert_moments_match(
        outlook.predictions["y"][0].values, exact.mean[-2:], exact.sd[-2:], outlook.ess / 2
    )
    np.testing.assert_allclose(
        outlook.state_probabilities(), exact.probabilities[-2:], atol=4.5 * 0.5 / 1000**0.5
    )


def free_model(is_panel=False):
    x, y = random_system(), series(random_system())
    with pm.Model() as model:
        free = {
            name: value + 0.1 * pm.Normal(name, shape=value.shape)
            for name, value in x._asdict().items()
        }
        free |= {name: free[name] @ free[name].mT for name in ("Q", "R", "init_cov")}
        Z = np.linspace(-1, 1, len(y))
        chain = (
            pr.DurationChain("chain", 2, max_duration=3) if is_panel else pr.LogitChain("chain", Z)
        )
        observed = [y, y[:5]] if is_panel else y
        pr.SwitchingStateSpace("y", chain, **free, switching=x._fields, observed=observed)
    return model


@pytest.mark.parametrize("is_panel", [False, True])
def test_the_gradient_matches_differences(is_panel):
    assert_gradient_matches_differences(free_model(is_panel))


def test_jax_differentiates_it():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model = free_model()
    point = model.initial_point()
    found = jax.grad(get_jaxified_logp(model))([point[x.name] for x in model.value_vars])
    expected = model.compile_dlogp(mode=NUMPY_MODE)(point)
    np.testing.assert_allclose(np.concatenate([np.ravel(x) for x in found]), expected, rtol=1e-8)


def total_after(n_left_out, stays, y, *system, **options):
    """Kim and Nelson's state starts one step before the first row."""
    matrix = [[stays[0], 1 - stays[0]], [1 - stays[1], stays[1]]]
    with pm.Model():
        padded = np.concatenate([np.full((1, *y.shape[1:]), np.nan), y])
        pr.SwitchingStateSpace("y", matrix, *system, observed=padded, **options)
        return pr.log_likelihood(kind="one_step")[0, 0, n_left_out:].sum().item()


@pytest.mark.slow
def test_lams_model_has_the_published_likelihood():
    y = 100 * np.diff(np.log(shared_table("lam_gnp")["gnp"]))[:151]
    A, Q = np.array([[1.260842, -0.353435], [1, 0]]), np.diag([0.801414**2, 0])
    options = {"d": [-1.291663, 0.945767], "init_cov": linalg.solve_discrete_lyapunov(A, Q)}
    for n, expected in ((22, -178.915776), (0, -219.349153)):
        found = total_after(
            n, (0.442799, 0.950262), y, A, [1, -1], Q, 0, switching="d", init_mean=0, **options
        )
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_kims_money_model_has_the_published_likelihood():
    table = shared_table("kim1993_money").assign(one=1.0)
    C = np.pad(table[["one", "dint", "inf", "surp", "m1lag"]].to_numpy(), [(1, 0), (0, 0)])[:, None]
    Q = np.square([0.073293919, 0.042611190, 0.023588799, 2.4706053e-7, 1.5884598e-7])
    system = np.eye(5), C, Q, np.square([0.36080117, 0.89090006])
    options = {"switching": "R", "init_mean": 0, "init_cov": 100}
    found = total_after(10, (0.96090206, 0.93362125), table["m1"].to_numpy(), *system, **options)
    assert found == pytest.approx(-106.769693, abs=1e-5)


@pytest.mark.slow
def test_kim_and_yoos_factor_has_the_published_likelihood():
    y = 100 * np.diff(np.log(shared_table("kim_yoo")[["ip", "gmyxpq", "mtq", "lpnag"]]), axis=0)
    own = [(-0.0583, -0.0008), (-0.3111, -0.0242), (-0.3722, -0.0346), (0.0196, 0.3216)]
    A = linalg.block_diag([[0.3528, -0.0311, 0], [1, 0, 0], [0, 1, 0]], *([x, (1, 0)] for x in own))
    Q, C, c = np.zeros(11), np.zeros((4, 11)), np.zeros((2, 11))
    Q[[0, 3, 5, 7, 9]], c[:, 0] = np.square([1, 0.4816, 0.5561, 0.8023, 0.1442]), (-1.4416, 0.2378)
    C[:, 0], C[3, 1:3], C[:, 3::2] = (0.5805, 0.2179, 0.4567, 0.1305), (-0.0033, 0.0377), np.eye(4)
    start = {"init_mean": c @ np.linalg.inv(np.eye(11) - A).T}
    start["init_cov"] = linalg.solve_discrete_lyapunov(A, np.diag(Q))
    found = total_after(
        1, (0.8341, 0.9720), y - y.mean(0), A, C, Q, 0, c=c, switching=["c", "init_mean"], **start
    )
    assert found == pytest.approx(-1280.4290, abs=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"switching": "B"}, "switching has"),
        ({"switching": "c"}, "names arguments that you have given"),
        ({"switching": "Q"}, "first axis must run over the 2 regimes"),
        ({"switching": "R", "R": [1, -1]}, "R must be a covariance"),
        ({"d": [1, 2]}, r"d has shape \(2,\), but must end in \(1,\)"),
    ],
)
def test_mistakes_are_named(given, message):
    usual = {"A": 1, "C": 1, "Q": 1, "R": 1, "init_mean": 0, "init_cov": 1, "switching": []}
    with pm.Model(), pytest.raises(ValueError, match=message):
        pr.SwitchingStateSpace("y", P, **usual | given, observed=[0.0, 1.0])
