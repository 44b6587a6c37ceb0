"""Ordinary analyses of real series, with four chains, three seeds and nothing but defaults."""

import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_regimes as pr
from tests.helpers import shared_table
from tests.studies import counts, laws, terms, visits

SEEDS, LIMIT = range(3), 1.03


def table(name):
    return shared_table(name).select_dtypes("number")


def normal(y, chain, **options):
    return pr.SwitchingNormal("y", chain, observed=y, **options)


def regression(y, chain, X=None, **options):
    return pr.SwitchingRegression("y", chain, X, observed=y, **options)


def regimes(count):
    return pr.DirichletChain("c", count)


def up_to(count):
    return pr.DirichletChain("c", max_states=count)


def breaks(count):
    return pr.BreakChain("c", count)


def taylor_rule(chain, **options):
    data = table("fedfunds")
    return regression(data["fedfunds"], chain, data[["output_gap", "inflation"]], lags=1, **options)


def volatility():
    data = table("realized_volatility")
    X = data[["MKT", "DEF", "EP"]].shift()
    return regression(data["log_rv"], pr.LogitChain("c", X, select=True), X, lags=1, select=True)


def leading(count):
    data = table("filardo")
    return data["ip_growth"], pr.LogitChain("c", data[["leading_growth"]].shift(), count)


def elk():
    return np.log(pr.panel(shared_table("elk"), id="animal")["step_km"] + 0.01)


def series(name, column, rows=slice(None)):
    return table(name)[column][rows].to_numpy()


GNP, RATE = ("us_gnp", "growth"), ("us_real_interest", "real_rate")
GDP, INFLATION, NILE = ("us_macro", "gdp_growth"), ("us_macro", "inflation"), ("nile", "volume")
DAX, SMI = ("eu_stocks", "DAX"), ("smi_daily", "log_return")
SP500, YIELD = ("sp500_daily", "log_return", slice(-2500, None)), ("us_treasury_monthly", "tcm1y")
MODELS = {
    "GNP, 2 normal regimes": lambda: normal(series(*GNP), regimes(2)),
    "GNP, 4 normal regimes": lambda: normal(series(*GNP), regimes(4)),
    "Nile, 4 normal regimes": lambda: normal(series(*NILE), regimes(4)),
    "Real rate, 5 normal regimes": lambda: normal(series(*RATE), regimes(5)),
    "Yield, 4 normal regimes": lambda: normal(series(*YIELD), regimes(4)),
    "DAX, 3 normal regimes": lambda: normal(series(*DAX), regimes(3)),
    "DAX, 4 normal regimes": lambda: normal(series(*DAX), regimes(4)),
    "SMI, 4 normal regimes": lambda: normal(series(*SMI), regimes(4)),
    "S&P 500, 4 normal regimes": lambda: normal(series(*SP500), regimes(4)),
    "Elk panel, 3 normal regimes": lambda: normal(elk(), regimes(3)),
    "Real rate, up to 5 regimes": lambda: normal(series(*RATE), up_to(5)),
    "FTSE, up to 5 regimes": lambda: normal(series("eu_stocks", "FTSE"), up_to(5)),
    "GDP, 2 regimes, 2 lags": lambda: regression(series(*GDP), regimes(2), lags=2),
    "GNP, 3 regimes, 4 lags": lambda: regression(series(*GNP), regimes(3), lags=4),
    "Yield, 3 regimes, 1 lag": lambda: regression(series(*YIELD), regimes(3), lags=1),
    "Taylor rule, 3 regimes": lambda: taylor_rule(regimes(3)),
    "Taylor rule, 2 breaks": lambda: taylor_rule(breaks(2)),
    "Nile, 3 breaks": lambda: normal(series(*NILE), breaks(3)),
    "SMI, 6 breaks": lambda: normal(series(*SMI), breaks(6)),
    "Road deaths, 4 breaks": lambda: normal(series("seatbelts", "drivers"), breaks(4)),
    "Inflation, 3 breaks, 1 lag": lambda: regression(series(*INFLATION), breaks(3), lags=1),
    "Output, logit, 2 regimes": lambda: normal(*leading(2)),
    "Output, logit, 3 regimes, 1 lag": lambda: regression(*leading(3), lags=1),
    "Volatility, logit, selection": volatility,
    "GNP, durations": lambda: normal(series(*GNP), pr.DurationChain("c", 2, max_duration=20)),
    "DAX, mixture, 2 by 2": lambda: pr.SwitchingMixture("y", regimes(2), 2, observed=series(*DAX)),
    "Yield changes, mixture, 3 by 2": lambda: pr.SwitchingMixture(
        "y", regimes(3), 2, observed=np.diff(series(*YIELD))
    ),
    "Inflation, median, 3 regimes": lambda: pr.SwitchingQuantile(
        "y", regimes(3), 0.5, observed=series(*INFLATION)
    ),
    "CAC, 5% quantile, 2 regimes": lambda: pr.SwitchingQuantile(
        "y", regimes(2), 0.05, observed=series("eu_stocks", "CAC")
    ),
    "Real rate, 90% quantile, 3 breaks": lambda: pr.SwitchingQuantile(
        "y", breaks(3), 0.9, observed=series(*RATE)
    ),
    "GNP, up to 4 regimes, 1 lag": lambda: regression(series(*GNP), up_to(4), lags=1),
    "Real rate, median, up to 5 regimes": lambda: pr.SwitchingQuantile(
        "y", up_to(5), 0.5, observed=series(*RATE)
    ),
    "Nile, up to 4 breaks": lambda: normal(series(*NILE), pr.BreakChain("c", max_breaks=4)),
    "Inflation, up to 5 breaks, 1 lag": lambda: regression(
        series(*INFLATION), pr.BreakChain("c", max_breaks=5), lags=1
    ),
    "GNP, Hamilton": lambda: regression(
        series(*GNP), regimes(2), lags=4, form="mean", switching="mean"
    ),
    "Taylor rule, 3 regimes, one sigma": lambda: taylor_rule(
        regimes(3), switching=["mean", "output_gap", "inflation", "lags"]
    ),
    "GDP, 2 variances, 2 lags": lambda: regression(
        series(*GDP), regimes(2), lags=2, switching="sigma"
    ),
    "Real rate, 3 breaks in the mean": lambda: normal(series(*RATE), breaks(3), switching="mean"),
    "DAX, 3 Student variances": lambda: normal(
        series(*DAX), regimes(3), switching="sigma", tails="student"
    ),
    "Yield, 2 Student regimes, 1 lag": lambda: regression(
        series(*YIELD), regimes(2), lags=1, tails="student"
    ),
    "Inflation, drifting 90% quantile": lambda: pr.DynamicQuantile(
        "y", 0.9, observed=series(*INFLATION)
    ),
    "US economy, VAR, 2 regimes, 2 lags": lambda: pr.SwitchingVAR(
        "y", regimes(2), lags=2, observed=table("us_macro")
    ),
    "Four indexes, 3 covariances": lambda: pr.SwitchingVAR(
        "y", regimes(3), lags=0, observed=table("eu_stocks")[["DAX", "SMI", "CAC", "FTSE"]]
    ),
    "SMI, GARCH, 2 regimes": lambda: pr.SwitchingGARCH("y", regimes(2), observed=series(*SMI)),
    "DAX, asymmetric Student GARCH, 2 regimes": lambda: pr.SwitchingGARCH(
        "y", regimes(2), tails="student", asymmetric=True, observed=series(*DAX)
    ),
    **counts.MODELS,
    **terms.MODELS,
    **laws.MODELS,
    **visits.MODELS,
}


def diagnose(fit):
    """Give the largest R-hat and the smallest bulk effective size, over all that varies."""
    posterior = (
        fit.posterior.to_dataset() if hasattr(fit.posterior, "to_dataset") else fit.posterior
    )
    with np.errstate(invalid="ignore"):
        rhat, size = az.rhat(posterior), az.ess(posterior)
    return np.nanmax([x.max() for x in rhat.values()]), np.nanmin([x.min() for x in size.values()])


def fit_once(build, seed):
    with pm.Model():
        build()
        start = time.perf_counter()
        fit = pm.sample(
            chains=4, random_seed=seed, progressbar=False, compute_convergence_checks=False
        )
        seconds, (rhat, size) = time.perf_counter() - start, diagnose(fit)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pr.dic(fit)
    warns = any(issubclass(x.category, pr.ConvergenceWarning) for x in caught)
    return {"rhat": rhat, "ess": size, "seconds": seconds, "warns": warns}


def run():
    rows = []
    for name, build in MODELS.items():
        fits = pd.DataFrame([fit_once(build, seed) for seed in SEEDS])
        rows.append(fits)
        print(
            f"{name:36} R-hat {fits['rhat'].min():.3f} to {fits['rhat'].max():.3f}, smallest ESS "
            f"{fits['ess'].min():5.0f}, {fits['seconds'].median():3.0f} s, "
            f"{fits['warns'].sum()} warn",
            flush=True,
        )
    fits = pd.concat(rows)
    is_good = fits["rhat"] < LIMIT
    print(f"\nR-hat is under {LIMIT} in {is_good.sum()} of {len(fits)} fits.")
    print(
        f"{fits['warns'][~is_good].sum()} of the others warn,",
        fits["warns"][is_good].sum(),
        "of these.",
    )
