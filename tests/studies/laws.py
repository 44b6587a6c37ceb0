"""Movement, response times and behaviour: real streams of other laws, for the study of defaults."""

import pymc_regimes as pr
from tests.helpers import shared_table

MOVEMENT = {"step": "gamma", "angle": "von_mises"}


def elk(sampler="gibbs"):
    tracks = pr.panel(shared_table("elk_steps"), id="ID")
    chain = pr.LogitChain("c", tracks[["dist_water_z"]], sampler=sampler)
    return pr.SwitchingGLM("y", chain, family=MOVEMENT, observed=tracks, sampler=sampler)


def speed():
    trials, laws = (
        pr.panel(shared_table("speed"), id="series"),
        {"rt": "normal", "corr": "binomial"},
    )
    return pr.SwitchingGLM("y", pr.DirichletChain("c", 2), family=laws, observed=trials)


def nonverbal():
    pairs = pr.panel(shared_table("nonverbal"), id="id")
    chain, laws = pr.DirichletChain("c", 2, by_series=True), dict.fromkeys(pairs, "categorical")
    return pr.SwitchingGLM("y", chain, family=laws, by_series=["intercept"], observed=pairs)


MODELS = {
    "Elk steps and angles, logit": elk,
    "Response times and accuracy": speed,
    "Nonverbal behaviour, pooled by pair": nonverbal,
}
