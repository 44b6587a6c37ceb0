"""A law that the package has never heard of, made of the shared parts, passes the battery."""

import numpy as np
import pymc as pm

import pymc_regimes as pr
from pymc_regimes.blocks import linear
from pymc_regimes.blocks.glm import GLMBlock, Law
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.scales import scales_of, spread_starts
from pymc_regimes.blocks.sharing import add_switching, read_switching
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.kernels.compiler.jit import kernel
from tests.battery.checks import *  # noqa: F403
from tests.battery.checks import fixtures_of
from tests.battery.families import OBSERVATIONS, PREDICTORS
from tests.helpers import sample


@kernel
def log_density(batch):
    [scale] = batch.parameters
    for t in range(batch.size):
        z = abs(batch.y[t] - batch.eta[t]) / scale
        batch.log_density[t] = -z - 2 * np.log1p(np.exp(-z)) - np.log(scale)


@kernel
def derivatives(batch):
    [scale] = batch.parameters
    for t in range(batch.size):
        pull = np.tanh((batch.y[t] - batch.eta[t]) / scale / 2)
        batch.scores[t], batch.weights[t] = pull / scale, (1 - pull**2) / scale**2 / 2


@kernel
def moments(batch):
    batch.mean, batch.sd = batch.eta[0], batch.parameters[0] * np.pi / np.sqrt(3)


class LogisticBlock(GLMBlock):
    def law(self):
        return Law(log_density=log_density, derivatives=derivatives, moments=moments)


def SwitchingLogistic(
    name, chain, X=None, *, switching=None, select=False, observed, sampler="gibbs"
):
    builder = LikelihoodBuilder(name, chain, sampler, observed, X)
    scales = scales_of(builder.data, "data with a scale")
    switches, scale_switches = read_switching(switching, builder.predictors)
    prior = linear.centred_prior(builder, scales.mean, 2.5 * scales.sd, switches, select)
    start = np.zeros((builder.size, switches.size))
    start[:, 0], sd = spread_starts(builder.data, builder.size, scales.mean, scales.sd)
    coef = linear.add_coefficients(builder, prior, [builder.dim], start)
    scale_prior = Prior("InverseGamma", 2, scales.noise / 2)
    scale = add_switching(builder, "scale", scale_prior, sd, scale_switches)
    law = pm.Logistic.dist(linear.predict(coef, builder.table), scale)
    emission = Independent(is_stacked=True, title="SwitchingLogistic")
    return builder.finish(emission, [law], LogisticBlock(*builder.fields, prior))


case, form = fixtures_of(SwitchingLogistic)


def test_it_finds_its_number_of_regimes_and_its_predictors():
    with pm.Model():
        chain, options = pr.DirichletChain("c", max_states=3), {"switching": "mean", "select": True}
        SwitchingLogistic("y", chain, PREDICTORS, observed=OBSERVATIONS["reals"], **options)
        found = sample(200, tune=100, chains=1).posterior
    assert (found["c_n_states"] == 2).mean() > 0.5
    assert (found["y_included"].mean("draw")[0, 0]) > 0.5
