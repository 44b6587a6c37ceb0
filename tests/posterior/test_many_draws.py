"""Work over many draws: batches and threads must not change a result."""

import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count

import numpy as np
import pymc as pm
import pytest
from pytensor import ifelse

import pymc_regimes as pr
from pymc_regimes import _evaluator, _threads
from pymc_regimes._evaluator import Evaluator
from tests.helpers import fit_of

N_DRAWS = 230
RNG = np.random.default_rng(0)
Y = np.where(np.arange(40) == 9, np.nan, RNG.gamma(2, size=(3, 40)))
MODELS = {
    "normal": lambda P, a: pr.HiddenMarkov("y", P, pm.Normal.dist(a, a[::-1]), observed=Y[0]),
    "panel": lambda P, a: pr.HiddenMarkov("y", P, pm.Gamma.dist(a, 1), observed=[Y[0], Y[1, :25]]),
    "two supports": lambda P, a: pr.HiddenMarkov(
        "y", P, [pm.Normal.dist(a[0]), pm.LogNormal.dist(a[1])], observed=Y[0] - 1
    ),
    "vectors": lambda P, a: pr.HiddenMarkov(
        "y", P, pm.MvNormal.dist(a[:, None] * np.arange(3), a[0] * np.eye(3)), observed=Y.T
    ),
    "lags": lambda P, a: pr.SwitchingAR("y", P, a, a / 5, 1.0, observed=Y[0, 10:]),
    "an ending": lambda P, a: pr.HiddenMarkov(
        "y", pr.Chain(P, [1, 0], end=1), pm.Normal.dist([1, 2]), observed=Y[1]
    ),
}


def model_and_fit(name):
    with pm.Model() as model:
        MODELS[name](pm.Dirichlet("P", np.ones((2, 2))), pm.HalfNormal("a", shape=2))
    rng = np.random.default_rng(1)
    return model, fit_of(P=rng.dirichlet([3, 3], (N_DRAWS, 2)), a=rng.uniform(1, 2, (N_DRAWS, 2)))


def probabilities(model, fit):
    return pr.state_probabilities(fit, model=model, per_draw=True).to_numpy()


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(_evaluator, "_CELLS_PER_BATCH", 10_000)


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("name", MODELS)
def test_batches_give_each_draw_its_own_result(name, monkeypatch):
    model, fit = model_and_fit(name)
    calls, run = count(), _evaluator._run
    monkeypatch.setattr(_evaluator, "_run", lambda *x: (next(calls), run(*x))[1])
    batched = probabilities(model, fit)
    assert next(calls) < N_DRAWS / 10
    monkeypatch.setattr(_evaluator, "_POINTS_WORTH_BATCHING", np.inf)
    np.testing.assert_allclose(batched, probabilities(model, fit), atol=1e-12)
    assert next(calls) > N_DRAWS


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("fault", ["raises", "is wrong"])
def test_a_graph_that_does_not_vectorise_is_evaluated_draw_by_draw(fault, monkeypatch):
    model, fit = model_and_fit("normal")
    expected, vectorize = probabilities(model, fit), _evaluator.vectorize_graph

    def faulty(*arguments):
        if fault == "raises":
            raise NotImplementedError
        return [x[::-1] for x in vectorize(*arguments)]

    monkeypatch.setattr(_evaluator, "vectorize_graph", faulty)
    model, fit = model_and_fit("normal")
    np.testing.assert_allclose(probabilities(model, fit), expected, atol=1e-12)


def test_an_invalid_draw_within_a_batch_is_reported():
    model, fit = model_and_fit("normal")
    fit.posterior["a"][0, 100, 0] = -1.0
    with pytest.raises(Exception, match="sigma > 0"):
        probabilities(model, fit)


@pytest.mark.usefixtures("small_batches")
def test_threads_change_no_bit(monkeypatch):
    model, fit = model_and_fit("panel")

    def results(n_threads):
        monkeypatch.setattr(_threads, "thread_count", lambda: n_threads)
        with model:
            changes = pr.changepoints(fit, state=1, min_run=2)
            found = [changes.start, changes.count, changes.end_by_occurrence, pr.viterbi(fit)]
            return [*found, pr.dic(fit), pr.sample_states(fit, random_seed=1)]

    monkeypatch.setattr(_threads, "_LOCKED_PER_CALL", 1e-9)
    monkeypatch.setattr(_threads, "_TASK", 1e-9)
    for threaded, plain in zip(results(3), results(1), strict=True):
        np.testing.assert_array_equal(threaded, plain)


def test_a_lazy_branch_is_taken_draw_by_draw():
    with pm.Model() as model:
        a = pm.Normal("a")
        level = ifelse(a > 0, a, -a) * np.array([1.0, 2.0])
        pr.HiddenMarkov("y", np.full((2, 2), 0.5), pm.Normal.dist(level), observed=[0.0])
    found = probabilities(model, fit_of(a=[1.0, -2.0, 0.0]))[0, :, 0, 0]
    np.testing.assert_allclose(found, 1 / (1 + np.exp(-1.5 * np.array([1, 4, 0]))))


def test_results_share_a_graph_until_the_data_change(monkeypatch):
    with pm.Model() as model:
        emission = pm.Normal.dist(pm.Normal("a") * pm.Data("levels", [0.0, 1.0]))
        pr.HiddenMarkov("y", np.full((2, 2), 0.5), emission, observed=[0.0])
    fit, builds, build = fit_of(a=[1.0]), count(), Evaluator.__init__
    first = probabilities(model, fit)
    monkeypatch.setattr(Evaluator, "__init__", lambda *x, **y: (next(builds), build(*x, **y))[1])
    np.testing.assert_array_equal(probabilities(model, fit), first)
    assert next(builds) == 0
    pm.set_data({"levels": [1.0, 0.0]}, model=model)
    np.testing.assert_allclose(probabilities(model, fit), first[..., ::-1])


def test_a_slow_result_says_how_far_it_is_and_ever_less_often(monkeypatch, caplog):
    model, fit = model_and_fit("normal")
    with caplog.at_level("INFO", "pymc"):
        pr.residuals(fit, model=model)
        assert not caplog.messages
        ticks = count()
        monkeypatch.setattr("pymc_regimes._progress.monotonic", lambda: next(ticks) / 8)
        pr.changepoints(fit, model=model, progressbar=False).start  # noqa: B018
        assert not caplog.messages
        pr.residuals(fit, model=model)
    assert caplog.messages == [
        f"Results for y: {share}% of a pass over the draws ({seconds} s so far)."
        for share, seconds in [(14, 4), (28, 8), (56, 16)]
    ]


@pytest.mark.parametrize("name", ["normal", "lags"])
@pytest.mark.parametrize("min_run", [1, 3])
def test_starts_and_ends_do_not_show_the_seams_between_pieces(name, min_run, monkeypatch):
    model, fit = model_and_fit(name)

    def results():
        changes = pr.changepoints(fit, model=model, state=0, min_run=min_run)
        return changes.start, changes.end

    whole = results()
    monkeypatch.setattr("pymc_regimes.posterior.changes.runs._STEPS_PER_PIECE", 1)
    np.testing.assert_allclose(results(), whole, atol=1e-15)


def test_slow_calls_run_on_threads_in_order_and_not_far_ahead(monkeypatch):
    monkeypatch.setattr(_threads, "thread_count", lambda: 2)
    items = count()

    def slow(item):
        time.sleep(0.011 + 0.003 * (item % 3))
        if item == 20:
            raise KeyError(item)
        return item, threading.get_ident()

    results = _threads.map_in_order(slow, items, 8)
    numbers, threads = zip(*(next(results) for _ in range(20)), strict=True)
    assert numbers == tuple(range(20))
    assert len(set(threads) - {threading.get_ident()}) == 2
    with pytest.raises(KeyError):
        next(results)
    assert next(items) <= 24


def test_a_worker_keeps_to_one_core(monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 4)
    assert _threads.thread_count() == 4
    for pool in (
        ThreadPoolExecutor(1),
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")),
    ):
        with pool:
            assert pool.submit(_threads.thread_count).result() == 1
