"""Default fits of real counts and symbols, for the study in `defaults`."""

import numpy as np
import pandas as pd

import pymc_regimes as pr
from tests.helpers import shared_table


def counts(name, column, chain, **options):
    return pr.SwitchingPoisson("y", chain, observed=shared_table(name)[column], **options)


def season():
    angle = 2 * np.pi * np.arange(len(shared_table("seatbelts"))) / 12
    return pd.DataFrame({"cos": np.cos(angle), "sin": np.sin(angle)})


def moves(changes, edges, names, chain):
    symbols = pd.cut(changes, [-np.inf, *edges, np.inf], labels=names)
    return pr.SwitchingCategorical("y", chain, observed=symbols)


QUAKES, COAL = ("earthquakes", "earthquakes"), ("coal_disasters", "disasters")
MODELS = {
    "Earthquakes, 3 Poisson regimes": lambda: counts(*QUAKES, pr.DirichletChain("c", 3)),
    "Earthquakes, up to 5 regimes": lambda: counts(*QUAKES, pr.DirichletChain("c", max_states=5)),
    "Coal disasters, 2 breaks": lambda: counts(*COAL, pr.BreakChain("c", 2)),
    "Road casualties, 3 breaks, season": lambda: counts(
        "seatbelts", "drivers", pr.BreakChain("c", 3), X=season(), overdispersed=True
    ),
    "Drivers killed per km, 3 regimes": lambda: counts(
        "seatbelts",
        "drivers_killed",
        pr.DirichletChain("c", 3),
        X=season(),
        exposure=shared_table("seatbelts")["kms"],
    ),
    "DAX, 5 symbols, 3 regimes": lambda: moves(
        shared_table("eu_stocks")["DAX"],
        [-1.5, -0.3, 0.3, 1.5],
        ["crash", "fall", "flat", "rise", "surge"],
        pr.DirichletChain("c", 3),
    ),
    "Yield, 3 symbols, up to 4 regimes": lambda: moves(
        shared_table("us_treasury_monthly")["tcm1y"].diff(),
        [-0.1, 0.1],
        ["down", "flat", "up"],
        pr.DirichletChain("c", max_states=4),
    ),
}
