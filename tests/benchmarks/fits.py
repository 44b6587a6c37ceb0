"""One fit of the three-regime model by each contender. Each runs in a process of its own."""

import time

import numpy as np

from tests.benchmarks.common import three_regimes

CHAINS = 2


def _min_ess(draws):
    import arviz as az
    import xarray as xr

    arrays = {
        k: (("chain", "draw", f"{k}_entry"), np.reshape(x, (*x.shape[:2], -1)))
        for k, x in draws.items()
    }
    return min(float(x.min()) for x in az.ess(xr.Dataset(arrays)).data_vars.values())


def _sample(names, start, **options):
    import pymc as pm

    fit = pm.sample(chains=CHAINS, cores=2, random_seed=1, progressbar=False, **options)
    total, sampling = (
        time.perf_counter() - start,
        (fit.posterior.attrs | fit.sample_stats.attrs)["sampling_time"],
    )
    ess = _min_ess({name: fit.posterior[name].to_numpy() for name in names})
    return fit, {"total": total, "sampling": sampling, "ess": ess}


def _priors(pm):
    ordered = pm.distributions.transforms.ordered
    P, mu = pm.Dirichlet("P", np.ones((3, 3))), pm.Normal("mu", [-1, 0, 1], 3, transform=ordered)
    return P, mu, pm.HalfNormal("sigma", 2, shape=3)


def nuts(sampler):
    import pymc as pm

    import pymc_regimes as pr

    y, start = three_regimes(), time.perf_counter()
    with pm.Model():
        P, mu, sigma = _priors(pm)
        pr.HiddenMarkov("y", pr.Chain(P, init="uniform"), pm.Normal.dist(mu, sigma), observed=y)
        fit, result = _sample(["P", "mu", "sigma"], start, draws=2000, nuts_sampler=sampler)
        start = time.perf_counter()
        pr.state_probabilities(fit)
    return result | {"probabilities": time.perf_counter() - start}


def pymc_extras(sampler, draws=2000):
    import pymc as pm
    from pymc_extras import marginalize
    from pymc_extras.distributions import DiscreteMarkovChain

    y, start = three_regimes(), time.perf_counter()
    with pm.Model() as model:
        P, mu, sigma = _priors(pm)
        first = pm.Categorical.dist(np.ones(3) / 3)
        states = DiscreteMarkovChain("states", P=P, init_dist=first, shape=len(y))
        pm.Normal("y", mu[states], sigma[states], observed=y)
    with marginalize(model, ["states"]):
        return _sample(["P", "mu", "sigma"], start, draws=draws, nuts_sampler=sampler)[1]


def blocks(draws=2000, then_another=False):
    import pymc as pm

    import pymc_regimes as pr

    def fit(y):
        start = time.perf_counter()
        with pm.Model():
            pr.SwitchingNormal("y", pr.DirichletChain("c", 3), observed=y)
            return _sample(["c_P", "y_mu", "y_sigma"], start, draws=draws)[1]

    result = fit(three_regimes())
    if then_another:
        from numba.core import event

        with event.install_recorder("numba:compile") as compiles:
            fit(three_regimes(777, seed=1))
        modules = [x.data["dispatcher"].py_func.__module__ or "" for _, x in compiles.buffer]
        result["kernels_compiled"] = sum(name.startswith("pymc_regimes") for name in modules)
    return result


def numpyro_dynamax(draws):
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    import jax
    import numpyro.distributions as dist
    from dynamax.hidden_markov_model import hmm_filter

    def model(y):
        P = numpyro.sample("P", dist.Dirichlet(np.ones((3, 3))))
        ordered = dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,))
        mu, sigma = (
            numpyro.sample("mu", ordered),
            numpyro.sample("sigma", dist.HalfNormal(np.full(3, 2.0))),
        )
        table = dist.Normal(mu, sigma).log_prob(y[:, None])
        prior = dist.Normal(np.array([-1.0, 0, 1]), 3).log_prob(mu).sum()
        numpyro.factor("y", prior + hmm_filter(np.ones(3) / 3, P, table).marginal_loglik)

    y, start = three_regimes(), time.perf_counter()
    kernel = numpyro.infer.NUTS(
        model, init_strategy=numpyro.infer.init_to_value(values={"mu": np.array([-1.0, 0, 1])})
    )
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=500, num_samples=draws, num_chains=CHAINS, progress_bar=False
    )
    mcmc.run(jax.random.key(1), y)
    samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
    return {"total": time.perf_counter() - start, "ess": _min_ess(samples)}
