"""One small model of each kind, whose saved fits later releases must keep opening.

``python -m tests.saved_fits FOLDER`` fits them and writes each fit with the results it gave.
A second copy of each, in ``with_model``, is written by `pr.save`.
The files in ``tests/saved/v*`` were written that way, and must never be written again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_regimes as pr

DATA = pr.datasets.load("fedfunds")[100:116].to_period("Q")
Y, X = DATA["fedfunds"], DATA[["output_gap", "inflation"]]
FUTURE = X[:1].to_numpy()
COVARIATES = {
    "selection": {"X": FUTURE, "Z": FUTURE},
    "negative_binomial": {"X": FUTURE, "exposure": 3.0},
}


def _own_priors():
    P, mu = pm.Dirichlet("P", np.ones((2, 2))), pm.Normal("mu", [8, 14], 1)
    pr.SwitchingAR("y", P, mu, [0.3], 2, observed=Y)


KINDS = {
    "autoregression": _own_priors,
    "duration": lambda: pr.HiddenMarkov(
        "y",
        pr.DurationChain("c", 2, max_duration=3),
        pm.Normal.dist([8, 14], 2),
        observed=[Y, Y[:5]],
    ),
    "count": lambda: pr.SwitchingNormal("y", pr.DirichletChain("c", max_states=3), observed=Y),
    "selection": lambda: pr.SwitchingRegression(
        "y", pr.LogitChain("c", X, select=True), X, lags=1, select=True, observed=Y
    ),
    "mixture": lambda: pr.SwitchingMixture("y", pr.DirichletChain("c", 2), 2, observed=Y),
    "quantile_breaks": lambda: pr.SwitchingQuantile("y", pr.BreakChain("c", 1), 0.2, observed=Y),
    "unknown_breaks": lambda: pr.SwitchingNormal(
        "y", pr.BreakChain("c", max_breaks=2), switching="sigma", tails="student", observed=Y
    ),
    "hamilton": lambda: pr.SwitchingRegression(
        "y",
        pr.DirichletChain("c", 2),
        lags=1,
        form="mean",
        switching="mean",
        tails="student",
        observed=Y,
    ),
    "poisson": lambda: pr.SwitchingPoisson("y", pr.BreakChain("c", 1), observed=Y.round()),
    "negative_binomial": lambda: pr.SwitchingPoisson(
        "y", pr.DirichletChain("c", 2), X, exposure=Y**0.5, overdispersed=True, observed=Y.round()
    ),
    "categorical": lambda: pr.SwitchingCategorical(
        "y", pr.DirichletChain("c", 2), observed=Y // 5 * 5
    ),
    "streams": lambda: pr.HiddenMarkov(
        "y",
        pr.DirichletChain("c", 2),
        {"rate": pm.Gamma.dist(8, [1, 0.6]), "whole": pm.Poisson.dist([8, 14])},
        observed={"rate": Y.shift(), "whole": Y.round()},
    ),
    "laws": lambda: pr.SwitchingGLM(
        "y",
        pr.DirichletChain("c", 2),
        family={"rise": "gamma", "band": "ordinal", "whole": "binomial"},
        trials=20,
        observed=Y.diff().clip(0).to_frame("rise").assign(band=Y // 5 * 5, whole=Y.round()),
    ),
    "var": lambda: pr.SwitchingVAR(
        "y", pr.DirichletChain("c", 2), observed=DATA[["fedfunds", "inflation"]]
    ),
    "garch": lambda: pr.SwitchingGARCH(
        "y", pr.DirichletChain("c", 2), tails="student", asymmetric=True, observed=Y.diff()[1:]
    ),
    "factor": lambda: pr.SwitchingFactor(
        "y", pr.DirichletChain("c", 2), lags=1, own_lags=1, observed=DATA[["fedfunds", "inflation"]]
    ),
    "visits": lambda: pr.SwitchingNormal(
        "y", pr.ContinuousChain("c", 3, allowed=np.triu(np.ones((3, 3))), unit="year"), observed=Y
    ),
    "cycle": lambda: pr.SwitchingNormal(
        "y", pr.DirichletChain("c", 3, allowed=1 - np.eye(3)[[2, 0, 1]]), observed=Y
    ),
    "dynamic_quantile": lambda: pr.DynamicQuantile("y", 0.8, observed=Y),
    "state_space": lambda: pr.StateSpace(
        "y", 1, 1, pm.HalfNormal("q"), 1, init_mean=10, init_cov=9, observed=Y
    ),
}


def build(kind):
    with pm.Model() as model:
        KINDS[kind]()
    return model


#: These have variables of the user's own, so `pr.load` needs their models.
BY_HAND = "autoregression", "duration", "streams", "state_space"


def results(kind, fit, model=None):
    """Give what a user would ask of the fit: all but the draws are free of random numbers."""
    with model or build(kind):
        is_continuous = kind in ("dynamic_quantile", "state_space")
        states = pr.state_estimates(fit)["mean"] if is_continuous else pr.state_probabilities(fit)
        outlook = pr.forecast(fit, 1, random_seed=0, **COVARIATES.get(kind, {}))
        draws = outlook.predictions["y"]
        scores = outlook.score(np.full(draws.shape[2:], 10.0))["log_score"]
    return {
        name: np.ravel(x).tolist()
        for name, x in {"states": states, "log_score": scores, "draws": draws}.items()
    }


def write(folder, kinds=KINDS):
    for kind in kinds:
        with build(kind):
            fit = pm.sample(
                4,
                tune=30,
                chains=2,
                cores=1,
                random_seed=0,
                progressbar=False,
                compute_convergence_checks=False,
            )
        fit.to_netcdf(Path(folder, f"{kind}.nc"))
        Path(folder, "with_model").mkdir(exist_ok=True)
        pr.save(fit, Path(folder, "with_model", f"{kind}.nc"), model=build(kind))
        Path(folder, f"{kind}.json").write_text(json.dumps(results(kind, fit)) + "\n")


MONITORED = "hamilton", "garch", "factor", "state_space", "breaks"


def new_rows(kind, values):
    return np.outer(values, [1, 2]) if kind == "factor" else values


def start_monitor(kind, folder):
    """Start a monitor of a fit that a folder holds, or of the same series' breaks."""
    if kind == "breaks":
        live = pr.monitor(pr.find_breaks(Y[:60], lags=1, trend=False, season=4))
    else:
        model, fit = pr.load(Path(folder, "with_model", f"{kind}.nc"), model=build(kind))
        live = pr.monitor(fit, model=model)
    live.update(new_rows(kind, [1.0, np.nan, 0.5]))
    return live


def write_monitors(folder):
    Path(folder, "monitors").mkdir()
    for kind in MONITORED:
        pr.save(start_monitor(kind, folder), Path(folder, "monitors", f"{kind}.nc"))


if __name__ == "__main__":
    write(sys.argv[1], sys.argv[2:] or KINDS)
