"""A likelihood that the package has never heard of, written here against the contract alone."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_regimes as pr
from pymc_regimes.blocks.contract import Block, Kernels
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.random import gamma_draw
from tests.helpers import sample
from tests.likelihoods.discrete import CHAINS, Z
from tests.mcmc import assert_keeps_the_joint_law, assert_same_law, stack

SHAPE, RATE = 1.5, 0.5


@kernel
def tabulate(law):
    for t, y in enumerate(law.y):
        for k in range(law.count):
            log_density = np.log(law.rate[k]) - law.rate[k] * y
            law.table[t, k] = 0.0 if np.isnan(y) else law.power * log_density


@kernel
def update(law):
    for k in range(law.count):
        shape, rate = SHAPE, RATE
        for t, y in enumerate(law.y):
            if law.path[t] == k and not np.isnan(y):
                shape, rate = shape + law.power, rate + law.power * y
        law.rate[k] = gamma_draw(law.rng, shape, rate)
    return 1.0


@kernel
def describe(law):
    for k in range(law.count):
        law.features[0, k], law.features[1, k] = 1 / law.rate[k], -np.log(law.rate[k])


@dataclass(frozen=True, eq=False)
class WaitingBlock(Block):
    features: ClassVar = ["mean", "log sigma"]

    def kernels(self):
        return Kernels(tabulate=tabulate, update=update, describe=describe)


def waiting_times(name, chain, observed, kind=WaitingBlock):
    builder = LikelihoodBuilder(name, chain, "gibbs", observed)
    prior = Prior("Gamma", SHAPE, RATE, shape=builder.size)
    rate = builder.free("rate", prior, 1.0 + np.arange(builder.size), builder.dim)
    emission = Independent(is_stacked=True, title="WaitingTimes")
    return builder.finish(emission, [pm.Exponential.dist(rate)], kind(*builder.fields))


Y = np.random.default_rng(0).exponential(np.repeat([0.05, 20.0], [30, 30]))


@pytest.mark.parametrize("chain", CHAINS)
def test_it_samples_forecasts_and_dates_changes_on_every_chain(chain):
    with pm.Model():
        waiting_times("y", CHAINS[chain](), Y)
        fit = sample(300, tune=100, chains=1)
        starts = pr.changepoints(fit).start
        outlook = pr.forecast(fit, 1, random_seed=0, **{"Z": Z[60:]} if chain == "logit" else {})
    assert "diverging" not in fit.sample_stats  # no part of it went to NUTS
    assert int(starts[1:].idxmax()) == 30
    assert 5 < float(outlook.quantiles(0.5)[0]) < 25


def test_its_posterior_is_exact_and_is_what_nuts_finds_without_its_kernels():
    y = np.array([0.1, 0.3, 2.5, 0.2, 4.0, 1.5])
    sums, rng = np.cumsum(y)[:-1], np.random.default_rng(0)
    shapes = SHAPE + np.column_stack([np.arange(1, 6), np.arange(5, 0, -1)])
    rates = RATE + np.column_stack([sums, y.sum() - sums])
    evidence = (special.gammaln(shapes) - shapes * np.log(rates)).sum(1)
    dates = rng.choice(5, 20_000, p=special.softmax(evidence + np.arange(5) * np.log(0.7)))
    exact = rng.gamma(shapes[dates], 1 / rates[dates])[None]
    for kind in (WaitingBlock, Block):
        with pm.Model():
            waiting_times("y", pr.Chain([[0.7, 0.3], [0, 1]], [1, 0], end=1), y, kind)
            fit = sample(1000, nuts_sampler="pymc")
        assert ("diverging" in fit.sample_stats) == (kind is Block)
        assert_same_law(stack(fit, ["y_rate"]), exact)


def test_it_keeps_the_joint_law_with_an_unknown_count():
    with pm.Model() as model:
        waiting_times("y", pr.DirichletChain("c", max_states=3), Y[:3])
        assert_keeps_the_joint_law(model, [pr.SplitMerge()], 1200)
