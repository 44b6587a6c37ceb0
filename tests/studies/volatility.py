"""Koki, Meligkotsidou and Vrontos, section 6: monthly realised volatility, with its Tables 4 and 5.

The settings are the paper's, so none was chosen by looking at the last 96 months.
"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_regimes as pr
from tests.helpers import shared_table

N_HELD_OUT = 96
PAST, LATER = slice(-N_HELD_OUT), slice(-N_HELD_OUT, None)
PRIOR = pr.RegressionPrior(variance=(0.15, 0.15), coef_scale=10.0)
MODELS = {
    "logit, 1 lag": (lambda Z: pr.LogitChain("moves", Z, select=True, scale=10.0), 1),
    "logit, no lag": (lambda Z: pr.LogitChain("moves", Z, select=True, scale=10.0), 0),
    "constant, 1 lag": (lambda Z: pr.DirichletChain("moves", 2), 1),
    "one regime, 1 lag": (lambda Z: [[1.0]], 1),
}


def least_squares_crps(y, X):
    design = np.column_stack([np.ones(len(y)), y.shift(), X])[1:]
    past, later = design[:-N_HELD_OUT], design[-N_HELD_OUT:]
    coef, [squares], *_ = np.linalg.lstsq(past, y[1:-N_HELD_OUT])
    sd = np.sqrt(squares / (len(past) - len(coef)))
    z = (y[-N_HELD_OUT:] - later @ coef) / sd
    return (sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)).mean()


def read():
    data = shared_table("realized_volatility", index_col=0, parse_dates=True)
    y, X = data.pop("log_rv"), data.shift()
    return y, (X - X[PAST].mean()) / X[PAST].std()


def add_model(name, y, X):
    chain, lags = MODELS[name]
    options = {"lags": lags, "select": True, "prior": PRIOR, "observed": y[PAST]}
    pr.SwitchingRegression("mean", chain(X[PAST]), X[PAST], **options)


def run():
    (y, X), inclusion, scores = read(), {}, {}
    for name in MODELS:
        with pm.Model():
            add_model(name, y, X)
            fit = pm.sample(2500, tune=1000, chains=2, random_seed=0, progressbar=False)
            table = pr.inclusion_probabilities(fit)
            new = {"later": y[LATER], "X": X[LATER], "Z": X[LATER] if "logit" in name else None}
            found = pr.one_step_forecasts(fit, random_seed=0, **new).score()
        inclusion[name] = table["probability"].unstack("block").loc[X.columns]
        scores[name] = found[["crps", "mafe_draws", "msfe_draws", "mafe", "msfe"]].mean()
        scores[name]["largest inclusion mcse"] = table["mcse"].max()
    print(pd.concat(inclusion, axis=1).round(2).to_string())
    print(pd.DataFrame(scores).T.round(4).to_string())
    baseline = least_squares_crps(y, X[["MKT", "DEF", "EP"]])
    print(f"least squares on one lag, MKT, DEF and EP: CRPS {baseline:.4f}")
