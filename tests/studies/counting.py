"""How often each count of regimes gets the answer right, on noise and on planted regimes."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_regimes as pr
from tests import oracles

N_SERIES, N_STEPS, MOST = 20, 200, 5
CASES = {
    "White noise": ([0], [1]),
    "Two means, 2 sd apart": ([0, 2], [1, 1]),
    "Two sds, 1 and 3": ([0, 0], [1, 3]),
    "Three means, 2 sd apart": ([0, 2, 4], [1, 1, 1]),
}


def simulate(rng, means, sds):
    """Regimes last 20 steps on average, and each holds at least a tenth of the series."""
    size = len(means)
    P = np.where(np.eye(size), 0.95, 0.05 / (size - 1)) if size > 1 else np.ones((1, 1))
    while True:
        path = oracles.simulate_path(rng, P, N_STEPS)
        if np.bincount(path, minlength=size).min() >= N_STEPS / 10:
            return rng.normal(np.array(means)[path], np.array(sds)[path])


def counts(y, seed):
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", max_states=MOST), observed=y)
        fit = pm.sample(500, random_seed=seed, progressbar=False, compute_convergence_checks=False)
        kinds = ("states", "occupied", "distinct")
        return {of: pr.model_probabilities(fit, of=of)["probability"] for of in kinds}


def run():
    rng = np.random.default_rng(0)
    for name, (means, sds) in CASES.items():
        found = [counts(simulate(rng, means, sds), seed) for seed in range(N_SERIES)]
        cells = []
        for of in found[0]:
            table = pd.DataFrame([x[of] for x in found])
            wins = (table.idxmax(axis=1) == len(means)).sum()
            cells.append(f"{of} {wins} of {N_SERIES}, median {table[len(means)].median():.2f}")
        print(f"{name:26}", "; ".join(cells), flush=True)
