"""Backtests: no look-ahead, the same numbers everywhere, and no lost work."""

import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import pymc_regimes as pr

Y = pr.datasets.load("us_gnp")["growth"][:40]
QUICK = {
    "initial": 34,
    "step": 2,
    "horizon": 2,
    "sample_kwargs": {"draws": 40, "tune": 20},
    "progressbar": False,
}
# A kernel just compiled and the same one from the cache may round the last bit differently.
SAME = {"check_exact": False, "rtol": 1e-11, "atol": 0}


def build(y):
    with pm.Model() as model:
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=y)
    return model


def crash_once(marker, y):
    if len(y) == 36 and not marker.exists():
        marker.touch()
        os._exit(1)
    return build(y)


@pytest.fixture(scope="module")
def serial():
    return pr.backtest(build, Y, **QUICK)


def test_data_after_an_origin_change_no_forecast_from_it(serial):
    altered = pr.backtest(build, Y.mask(np.arange(40) >= 36, 1000.0), **QUICK)
    columns = ["mean", "lower", "upper"]
    pd.testing.assert_frame_equal(altered[columns][:4], serial[columns][:4])
    assert (altered["mean"][4:] != serial["mean"][4:]).all()
    assert serial["time"].tolist() == Y.index[34:].tolist()
    assert serial["error"].isna().all()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers_though_a_worker_dies(serial, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        table = pr.backtest(partial(crash_once, tmp_path / "crashed"), Y, executor=client, **QUICK)
    assert (tmp_path / "crashed").exists()
    pd.testing.assert_frame_equal(table, serial, **SAME)


@pytest.mark.slow
def test_a_run_that_lost_its_pool_resumes_from_the_folder(serial, tmp_path):
    run = partial(
        pr.backtest, partial(crash_once, tmp_path / "crashed"), Y, folder=tmp_path / "out", **QUICK
    )
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="2 of 3"),
    ):
        run(executor=pool)
    [saved] = (tmp_path / "out").iterdir()
    written = saved.stat().st_mtime_ns
    pd.testing.assert_frame_equal(run(), serial, **SAME)
    assert saved.stat().st_mtime_ns == written


def known_model(y, data, shift=0.0):
    if y.iloc[-1] == 7:
        raise RuntimeError("unlucky")
    with pm.Model() as model:
        mean = pm.Data("x", data["x"]) + len(y) + shift
        pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist(mean[:, None]), observed=y)
    return model


def test_windows_covariates_several_series_and_a_failing_fit(tmp_path):
    series = {"a": np.arange(6.0), "b": np.array([0, 1, 2, 7, 4.0])}
    options = {
        "initial": 3,
        "window": 2,
        "data": {"x": np.arange(6.0)},
        "folder": tmp_path,
        "progressbar": False,
    }
    with pytest.warns(UserWarning, match="1 of 5 fits failed.*unlucky"):
        table = pr.backtest(known_model, series, **options)
    assert table["series"].tolist() == ["a", "a", "a", "b", "b"]
    assert table["error"].notna().tolist() == [False] * 4 + [True]
    expected = stats.norm.logpdf(table["observed"], table["time"] + 2)
    np.testing.assert_allclose(table["log_score"][:4], expected[:4])
    # Another model in the same folder must not be given the first one's results.
    other = pr.backtest(partial(known_model, shift=-2.0), series["a"], **options)
    np.testing.assert_allclose(other["log_score"], stats.norm.logpdf(0))


def test_covariates_are_matched_by_date_and_forecasts_skip_holidays():
    days = pd.bdate_range("2023-12-18", periods=8).drop("2023-12-25")
    y, x = pd.Series(np.cos(np.arange(7)), days), pd.Series(np.arange(7.0) ** 2, days)

    def with_chain(y, Z, data):
        with pm.Model() as model:
            emission = pm.Normal.dist(pm.Data("x", data["x"])[:, None] + np.zeros(2))
            pr.HiddenMarkov("y", pr.LogitChain("c", Z), emission, observed=y)
        assert Z.iloc[:, 0].tolist() == x[:5].tolist()
        return pm.do(model, {"c_coef": np.zeros(model["c_coef"].type.shape)})

    def run(y, Z, x):
        options = {"initial": 5, "horizon": 2, "step": 2, "progressbar": False}
        return pr.backtest(with_chain, y, Z=Z, data={"x": x}, **options)

    table = run(y, x, x)
    assert table["time"].tolist() == days[5:].tolist()
    np.testing.assert_allclose(table["mean"], x[5:])
    shuffled = x.sample(frac=1, random_state=0)
    for inputs in ((y[::-1], shuffled, shuffled), (y[::-1], x.values[::-1], x.values[::-1])):
        pd.testing.assert_frame_equal(run(*inputs), table)
    with pytest.raises(ValueError, match=r"data\['x'\] .*lacks the dates '2023-12-18'"):
        run(y, x, x.shift(1, "D"))


def test_categories_reach_build_as_they_are():
    weather = pd.Series(pd.Categorical(["wet", "dry", "dry", "wet"], ["wet", "dry"]))

    def symbols(y):
        assert y.cat.categories.tolist() == ["wet", "dry"]
        with pm.Model() as model:
            pr.HiddenMarkov("y", [[1.0]], pm.Categorical.dist([[0.25, 0.75]]), observed=y)
        return model

    table = pr.backtest(symbols, weather, initial=2, progressbar=False)
    np.testing.assert_allclose(table["log_score"], np.log([0.75, 0.25]))


class Cancelling(Executor):
    """Cancels its second task, and never says more of it, as a pool that shuts down does."""

    def __init__(self):
        self.count = 0

    def submit(self, function, *arguments):
        future, self.count = Future(), self.count + 1
        future.cancel() if self.count == 2 else future.set_result(function(*arguments))
        return future


def assert_one_cancelled_row(executor):
    x = np.arange(6.0)
    with pytest.warns(UserWarning, match="1 of 3 fits failed"):
        table = pr.backtest(known_model, x, initial=3, data={"x": x}, executor=executor)
    assert "cancel" in table["error"][1].lower()
    assert table["log_score"].notna().tolist() == [True, False, True]


def test_a_cancelled_task_is_a_row_with_an_error():
    assert_one_cancelled_row(Cancelling())


def test_a_task_cancelled_on_a_dask_cluster_is_a_row_with_an_error(monkeypatch):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with Client(n_workers=1, processes=False, protocol="tcp", **options) as client:
        submit, futures = client.submit, []

        def cancel_second(*arguments, **keywords):
            if len(futures) == 1:
                keywords["workers"] = ["absent"]  # so it cannot finish first
            futures.append(submit(*arguments, **keywords))
            if len(futures) == 3:
                futures[1].cancel()
            return futures[-1]

        monkeypatch.setattr(client, "submit", cancel_second)
        assert_one_cancelled_row(client)
