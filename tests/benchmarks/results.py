"""The waits after a fit, beside the last release."""

import numpy as np
import pymc as pm

import pymc_regimes as pr
from tests.benchmarks import released
from tests.benchmarks.common import report
from tests.helpers import SHARED_DATA, fit_of, shared_table

REPEATS = 3
DAILY = """
import json, logging, time
import pymc_regimes as pr
from tests.benchmarks.results import daily_model_and_fit

logging.disable(logging.WARNING)

def every_change(fit):
    changes = pr.changepoints(fit, state=1, min_run=5, progressbar=False)
    changes.start, changes.end, changes.start_by_occurrence, changes.end_by_occurrence
    changes.count, changes.longest_run, changes.summary(), changes.between("2008", "2008")

jobs = {{
    "every change-point result": every_change,
    "value at risk": lambda fit: pr.one_step_forecasts(fit).quantiles(0.01),
    "residuals": pr.residuals,
    "paths of five steps": lambda fit: pr.forecast(fit, steps=5).predictions,
}}
seconds = {{}}
for name in {names!r}:
    for n_draws in (20, {n_draws}):  # the first loads the kernels
        model, fit = daily_model_and_fit({n_days}, n_draws, {is_mixture})
        start = time.perf_counter(), time.process_time()
        with model:
            jobs[name](fit)
        seconds[name] = time.perf_counter() - start[0], time.process_time() - start[1]
print(json.dumps(seconds))
"""


def daily_model_and_fit(n_days, n_draws, is_mixture):
    """Model the last daily returns. Both trees get the same draws, scattered as a posterior's."""
    returns = shared_table("sp500_daily", index_col=0, parse_dates=True)["log_return"][-n_days:]
    if is_mixture:
        counts, mu = [[980, 10, 10], [10, 980, 10], [20, 30, 950]], np.zeros((3, 3))
        sigma, error = np.outer([0.4, 0.8, 1.6], [1, 1.4, 2.2]), 3 / n_days**0.5
    else:
        counts, mu = n_days * np.array([[0.202, 0.009], [0.009, 0.78]]), np.array([-0.12, 0.06])
        sigma, error = np.array([2.2, 0.7]), 2 / n_days**0.5
    with pm.Model() as model:
        P = pm.Dirichlet("P", np.ones(np.shape(counts)))
        laws = pm.Normal("mu", shape=mu.shape), pm.HalfNormal("sigma", shape=mu.shape)
        law = pm.NormalMixture.dist([0.6, 0.3, 0.1], *laws) if is_mixture else pm.Normal.dist(*laws)
        pr.HiddenMarkov("y", P, law, observed=returns)
    rng = np.random.default_rng(0)
    shifts = rng.normal(0, error, (2, n_draws, *mu.shape))
    P = np.stack([rng.dirichlet(row, n_draws) for row in counts], 1)
    return model, fit_of(P=P, mu=mu + sigma * shifts[0], sigma=sigma * np.exp(shifts[1]))


def compare(script, setting, repeats):
    """Report each part of a script that prints, by name, its wall and its processor seconds."""
    runs = [[released.run(script, x) for x in (False, True)] for _ in range(repeats)]
    for name in runs[0][0]:
        now, then = np.median([[x[name] for x in pair] for pair in runs], axis=0)
        detail = (
            f"{now[0]:.1f} s against {then[0]:.1f}; processor {now[1]:.1f} against {then[1]:.1f}"
        )
        title = f"{name}, {setting}: share of {released.RELEASE}'s"
        report(title, now[0] / then[0], at_most=1.5, detail=detail)


def changes(repeats=1, n_draws=1000):
    names = ["every change-point result"]
    script = DAILY.format(names=names, n_days=24_368, n_draws=n_draws, is_mixture=False)
    compare(script, "24,368 days", repeats)


def forecasts(repeats=REPEATS):
    names = ["value at risk", "residuals", "paths of five steps"]
    for is_mixture, setting in [(False, "3,000 days"), (True, "3,000 days of a mixture")]:
        script = DAILY.format(names=names, n_days=3000, n_draws=1000, is_mixture=is_mixture)
        compare(script, setting, repeats)


def run():
    if (SHARED_DATA / "sp500_daily.csv").exists():
        changes()
        forecasts()
