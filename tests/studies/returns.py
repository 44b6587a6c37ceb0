"""Daily S&P 500 returns: one-step log scores and 1% value at risk, against GARCH."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from arch import arch_model
from scipy import stats

import pymc_regimes as pr
from tests.helpers import shared_table

N_FITTED, N_HELD_OUT = 7500, 2500
BLOCKS = {
    "SwitchingNormal, 2 regimes": lambda y: pr.SwitchingNormal(
        "y", pr.DirichletChain("c", 2), observed=y
    ),
    "SwitchingNormal, 4 regimes": lambda y: pr.SwitchingNormal(
        "y", pr.DirichletChain("c", 4), observed=y
    ),
    "SwitchingMixture, 4 regimes of 3": lambda y: pr.SwitchingMixture(
        "y", pr.DirichletChain("c", 4), 3, observed=y
    ),
}


def label_free_rhat(fit):
    moments = pr.implied_moments(fit, lags=20, per_draw=True)
    found = moments[["mean", "variance", "skewness", "kurtosis"]]
    found["memory"] = moments["autocorrelation"].sel(power=2, lag=20, drop=True)
    found["log_likelihood"] = pr.log_likelihood(fit.copy(), kind="one_step").sum("time")
    return max(float(x) for x in az.rhat(found).data_vars.values())


def block_scores(add, past, later):
    with pm.Model():
        add(past)
        fit = pm.sample(chains=4, random_seed=0, progressbar=False)
        rhat = label_free_rhat(fit)
        terms = pr.log_likelihood(fit, kind="one_step", later=later)[..., -len(later) :]
        residuals = pr.residuals(fit.isel(draw=slice(None, None, 4)), later=later)[-len(later) :]
    return np.log(np.exp(terms).mean(["chain", "draw"])), stats.norm.cdf(residuals), rhat


def garch_scores(errors, past, later):
    fit = arch_model(pd.concat([past, later]), dist=errors).fit(last_obs=len(past), disp="off")
    sd = np.sqrt(fit.forecast(start=len(past) - 1).variance.to_numpy()[:-1, 0])
    law = stats.norm(fit.params["mu"], sd)
    if errors == "t":
        nu = fit.params["nu"]
        law = stats.t(nu, fit.params["mu"], sd * np.sqrt(1 - 2 / nu))
    return law.logpdf(later), law.cdf(later), np.nan


def run():
    returns = shared_table("sp500_daily", index_col=0, parse_dates=True)["log_return"]
    past, later = returns[-N_FITTED - N_HELD_OUT : -N_HELD_OUT], returns[-N_HELD_OUT:]
    normal = stats.norm(past.mean(), past.std())
    results = {"independent normal": (normal.logpdf(later), normal.cdf(later), np.nan)}
    results |= {
        f"GARCH(1,1), {errors}": garch_scores(errors, past, later) for errors in ("normal", "t")
    }
    results |= {name: block_scores(add, past, later) for name, add in BLOCKS.items()}
    mixture = np.asarray(results["SwitchingMixture, 4 regimes of 3"][0])
    rows = {
        name: {
            "log score": np.sum(np.asarray(scores)),
            "se of the difference from the mixture": np.std(mixture - np.asarray(scores))
            * N_HELD_OUT**0.5,
            "% below 1% VaR": 100 * np.mean(cdf < 0.01),
            "label-free R-hat": rhat,
        }
        for name, (scores, cdf, rhat) in results.items()
    }
    print(pd.DataFrame(rows).T.round(3).to_string())
