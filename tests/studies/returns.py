"""Daily S&P 500 returns: one-step log scores and 1% value at risk, against GARCH."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from arch import arch_model
from scipy import stats

import pymc_regimes as pr
from tests.helpers import shared_table
from tests.studies.rates import LARGEST_RHAT, LENGTHS

N_FITTED, N_HELD_OUT = 7500, 2500
LEVEL = 0.01


def switching_garch(count, y, **options):
    return pr.SwitchingGARCH("y", pr.DirichletChain("c", count), observed=y, **options)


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
    **{
        f"SwitchingGARCH, {title}": partial(switching_garch, count, **options)
        for title, count, options in (
            ("2 normal regimes", 2, {}),
            ("2 Student regimes", 2, {"tails": "student"}),
            ("2 asymmetric Student regimes", 2, {"tails": "student", "asymmetric": True}),
        )
    },
}
#: Those from ``arch``, with their errors and their number of asymmetric terms.
PEERS = {"GARCH, normal": ("normal", 0), "GARCH, Student": ("t", 0), "GJR, Student": ("t", 1)}


def label_free_rhat(fit):
    found = pr.log_likelihood(fit.copy(), kind="one_step").sum("time").to_dataset(name="total")
    if "y_omega" in fit.posterior:  # its regimes come aligned
        found.update({name: fit.posterior[name] for name in fit.posterior.data_vars})
    else:
        moments = pr.implied_moments(fit, lags=20, per_draw=True)
        found.update(moments[["mean", "variance", "skewness", "kurtosis"]])
        found["memory"] = moments["autocorrelation"].sel(power=2, lag=20, drop=True)
    return max(float(x.max()) for x in az.rhat(found).data_vars.values())


def block_scores(add, past, later):
    with pm.Model():
        add(past)
        for draws in LENGTHS:
            fit = pm.sample(draws, chains=4, random_seed=0, progressbar=False)
            print(f"{draws} draws: R-hat {(rhat := label_free_rhat(fit)):.3f}", flush=True)
            if rhat <= LARGEST_RHAT:
                break
        terms = pr.log_likelihood(fit, kind="one_step", later=later)[..., -len(later) :]
        ahead = pr.one_step_forecasts(fit.isel(draw=slice(None, None, draws // 250)), later=later)
    return np.log(np.exp(terms).mean(["chain", "draw"])).to_numpy(), ahead, rhat


def law_scores(law, later):
    """The normal scores of the returns exceed a standard normal's limit on the same days."""
    with pm.Model():
        scores = stats.norm.ppf(law.cdf(later).clip(1e-16, 1 - 1e-16))
        pr.HiddenMarkov("y", [[1.0]], pm.Normal.dist([0.0]), observed=scores)
        return law.logpdf(later), pr.one_step_forecasts(), np.nan


def garch_law(errors, n_asymmetric, past, later):
    model = arch_model(pd.concat([past, later]), o=n_asymmetric, dist=errors)
    fit = model.fit(last_obs=len(past), disp="off")
    sd = np.sqrt(fit.forecast(start=len(past) - 1).variance.to_numpy()[:-1, 0])
    if errors == "normal":
        return stats.norm(fit.params["mu"], sd)
    nu = fit.params["nu"]
    return stats.t(nu, fit.params["mu"], sd * np.sqrt(1 - 2 / nu))


def run(blocks=BLOCKS):
    returns = shared_table("sp500_daily", index_col=0, parse_dates=True)["log_return"]
    past, later = returns[-N_FITTED - N_HELD_OUT : -N_HELD_OUT], returns[-N_HELD_OUT:]
    laws = {"independent normal": stats.norm(past.mean(), past.std())}
    laws |= {name: garch_law(*settings, past, later) for name, settings in PEERS.items()}
    results = {name: law_scores(law, later) for name, law in laws.items()}
    results |= {name: block_scores(BLOCKS[name], past, later) for name in blocks}
    rows = {}
    for name, (scores, ahead, rhat) in results.items():
        rows[name] = {"log score": scores.sum()}
        for peer in ("GARCH, Student", "GJR, Student"):
            gains = scores - results[peer][0]
            rows[name] |= {
                f"over {peer}": gains.sum(),
                f"se ({peer})": gains.std() * N_HELD_OUT**0.5,
            }
        tests = pr.exceedance_tests(ahead, LEVEL).loc[LEVEL]
        rows[name] |= dict(tests[["exceedances", "kupiec_p", "christoffersen_p"]]) | {"R-hat": rhat}
    print(pd.DataFrame(rows).T.round(3).to_string())
