"""The thesis' three simulated models: how often do 95% intervals hold the true coefficients?"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_regimes as pr

N_POINTS, N_SETS, N_POSTERIORS = 100, 200, 100
# Beta(1, 1) is the uniform law, so the first two models differ only in their random numbers.
ERRORS = {
    "uniform": stats.uniform(),
    "Beta(1, 1)": stats.beta(1, 1),
    "Weibull(2, 1)": stats.weibull_min(2),
}


def data_sets(law, seed, count):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        x = rng.beta(3, 3, N_POINTS)
        yield x, 1 + x + law.rvs(N_POINTS, random_state=rng)


def holds(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def by_programme(x, y, tau):
    return {"programme": pr.extreme_quantile(y, x, tau).intervals(0.95, draws=100)}


def by_posterior(x, y, tau):
    with pm.Model():
        pr.SwitchingQuantile("y", [[1.0]], tau, x, observed=y)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        fit = pm.sample(
            300, tune=20, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}, **options
        )
        lower, upper = np.quantile(
            fit.posterior["y_coef"].to_numpy().reshape(-1, 2), [0.025, 0.975], 0
        )
        return {
            "posterior": pd.DataFrame({"lower": lower, "upper": upper}),
            "sandwich": pr.sandwich_intervals(fit, prob=0.95),
        }


def run():
    rows = []
    for seed, (name, law) in enumerate(ERRORS.items()):
        jobs = [(by_programme, tau, N_SETS) for tau in (0, 0.05, 0.5, 0.99, 1)]
        jobs += [(by_posterior, tau, N_POSTERIORS) for tau in (0.001, 0.25)]
        for intervals, tau, count in jobs:
            truth = np.array([1 + law.ppf(tau), 1])
            for x, y in data_sets(law, seed, count) if np.isfinite(truth[0]) else ():
                rows += [
                    (method, tau, name, *holds(table, truth))
                    for method, table in intervals(x, y, tau).items()
                ]
    table = pd.DataFrame(rows, columns=["method", "tau", "errors", "intercept", "slope"])
    print(
        table.groupby(["method", "tau", "errors"])
        .mean()
        .unstack()
        .swaplevel(axis=1)
        .sort_index(axis=1)
        .round(2)
        .to_string()
    )
