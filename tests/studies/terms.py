"""Default fits with common and pooled terms, for the study in `defaults`."""

import numpy as np

import pymc_regimes as pr
from tests import oracles
from tests.helpers import shared_table

#: Of the simulated panel: the spreads of the mean and log sigma, and of the log odds of leaving.
SPREADS = {"y_spread": [1.0, 0.3], "y_regime_spread": [0.4, 0.15], "c_spread": [0.6]}


def simulated_panel(n_series, n_steps, seed=0):
    """Give series of two regimes, each with its own means, sigmas and transitions."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(n_series):
        mean, log_sigma = (
            rng.normal(0, SPREADS["y_spread"])[:, None]
            + rng.normal(size=(2, 2)) * np.c_[SPREADS["y_regime_spread"]]
        )
        leaves = 1 / (1 + np.exp([2.2, 1.7] - rng.normal(0, SPREADS["c_spread"])))
        P = np.array([[1 - leaves[0], leaves[0]], [leaves[1], 1 - leaves[1]]])
        path = oracles.simulate_path(rng, P, n_steps)
        rows.append(rng.normal(mean[path] + 4 * path, np.exp(log_sigma)[path]))
    return np.array(rows)


def pooled(y, n_regimes=2, sampler="gibbs"):
    chain = pr.DirichletChain("c", n_regimes, by_series=True, sampler=sampler)
    return pr.SwitchingNormal("y", chain, by_series=["mean", "sigma"], observed=y, sampler=sampler)


def buffalo():
    steps = shared_table("buffalo").groupby("animal")["step_km"]
    return pooled({animal: np.log(x.to_numpy() + 0.001) for animal, x in steps})


def seatbelts():
    data = shared_table("seatbelts")
    months = pr.formula("season(12)", data)
    chain, options = pr.BreakChain("c", 2), {"switching": "rate", "overdispersed": True}
    return pr.SwitchingPoisson("y", chain, months, observed=data["drivers"], **options)


MODELS = {
    "Road casualties, 2 breaks, common season": seatbelts,
    "Six buffalo, pooled": buffalo,
    "300 short series, pooled": lambda: pooled(simulated_panel(300, 30)),
}
