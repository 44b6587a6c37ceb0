"""Patients' uneven visits, for the study of defaults."""

import numpy as np
import pymc as pm

import pymc_regimes as pr
from tests.helpers import shared_table

GRADES = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]], bool)


def grades():
    return pr.panel(shared_table("cav"), id="PTNUM", time="years")["state"] - 1


def lung_function():
    """Give it with gaps at deaths, and those as known regimes."""
    y = pr.panel(shared_table("fev"), id="ptnum", time="days")["fev"]
    return y.mask(y == 999), y.map({999: 2})


def cav():
    chain = pr.ContinuousChain("c", 4, allowed=GRADES, exact=3)
    pr.HiddenMarkov("y", chain, pm.Categorical.dist(np.eye(4)), observed=grades())
    return chain


def fev():
    (y, known), allowed = lung_function(), np.triu(np.ones((3, 3)))
    chain = pr.ContinuousChain("c", 3, allowed=allowed, init=[1, 0, 0], exact=2)
    pr.SwitchingNormal("y", chain, observed=y, known=known)


MODELS = {"Heart transplants, grades seen": cav, "Lung transplants, 2 hidden regimes": fev}
