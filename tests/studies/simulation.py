"""Koki, Meligkotsidou and Vrontos, section 5.1: is the true model found, and does it forecast?"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

import pymc_regimes as pr
from tests import oracles

MEANS = [4, 3, -2, -5, 2.5, -4, -6, 7, 1]
VARIANCES = [1, 1, 0.5, 1, 1, 1, 0.5, 2, 1.5]
IN_MEAN, IN_MOVES = ["X1", "X2", "X3"], ["X1", "X2", "X4"]
COEF, SIGMA = np.array([[2, -0.3, 2, 2], [1, 3, 4, 3]]), np.sqrt([1.5, 0.8])
STAYING = np.array([[1.5, 1, 2, 3], [3, -2.5, 4, 1]])
N_FITTED = 1104


def paper_simulation(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        rng.normal(MEANS, np.sqrt(VARIANCES), (1200, 9)), columns=[f"X{i}" for i in range(1, 10)]
    )
    stay = expit(STAYING[:, 0] + X[IN_MOVES].to_numpy() @ STAYING[:, 1:].T)
    P = np.where(np.eye(2, dtype=bool), stay[..., None], 1 - stay[..., None])
    path = oracles.simulate_path(rng, P, len(X), [0.5, 0.5])
    means = COEF[path, 0] + (X[IN_MEAN] * COEF[path, 1:]).sum(axis=1)
    return X, means + SIGMA[path] * rng.normal(size=len(X))


def one_seed(seed):
    X, y = paper_simulation(seed)
    past, later = slice(N_FITTED), slice(N_FITTED, None)
    with pm.Model():
        chain = pr.LogitChain("moves", X[past], select=True)
        pr.SwitchingRegression("y", chain, X[past], select=True, observed=y[past])
        fit = pm.sample(chains=2, random_seed=seed, progressbar=False)
        inclusion = pr.inclusion_probabilities(fit)["probability"]
        ours = pr.one_step_forecasts(fit, later=y[later], X=X[later], Z=X[later], random_seed=seed)
    with pm.Model() as model:
        pr.SwitchingRegression("y", pr.LogitChain("moves", X[IN_MOVES]), X[IN_MEAN], observed=y)
    truth = pm.do(model, {"moves_coef": -STAYING[:, None], "y_coef": COEF, "y_sigma": SIGMA})
    ideal = pr.one_step_forecasts(model=truth, start=N_FITTED, draws=2000, random_seed=seed)
    median = inclusion.index[inclusion > 0.5].tolist()
    return {
        "true median model": median
        == [("y", x) for x in IN_MEAN] + [("moves", x) for x in IN_MOVES],
        "CRPS": ours.score()["crps"].mean(),
        "CRPS at the true parameters": ideal.score()["crps"].mean(),
    }


def run():
    table = pd.DataFrame([one_seed(seed) for seed in range(10)]).rename_axis("seed")
    table["ratio"] = table["CRPS"] / table["CRPS at the true parameters"]
    print(table.round(3).to_string())
    return table
