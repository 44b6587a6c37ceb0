"""The thesis' studies of interest rates: how many regimes or breaks, when, and do they forecast?"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_regimes as pr
from pymc_regimes.inputs import format_time
from tests.studies.defaults import diagnose

SERIES = {
    "real rate": pr.datasets.load("us_real_interest")["real_rate"],
    "1-year Treasury": pr.datasets.load("us_treasury_monthly")["tcm1y"],
}
CHAINS = {"regimes": (pr.DirichletChain, range(1, 6)), "breaks": (pr.BreakChain, range(5))}
FORECASTERS = {
    "3 regimes": (pr.DirichletChain, 3),
    "2 breaks": (pr.BreakChain, 2),
    "drifting": (None, 0),
}
LARGEST_RHAT, SMALLEST_ESS, LENGTHS = 1.01, 400, (1000, 4000, 16_000)


def fit(y, tau, chain, size):
    """Sample at the defaults, and for longer if need be. No table may rest on a worse fit."""
    title = f"{y.name}, {chain.__name__ if chain else 'drifting'} {size}, tau = {tau}"
    with pm.Model() as model:
        if chain is None:
            pr.DynamicQuantile("y", tau, observed=y)
        elif tau is None:
            pr.SwitchingNormal("y", chain("c", size), observed=y)
        else:
            pr.SwitchingQuantile("y", chain("c", size), tau, observed=y)
        for draws in LENGTHS:
            idata = pm.sample(
                draws, chains=2, random_seed=0, progressbar=False, compute_convergence_checks=False
            )
            rhat, ess = diagnose(idata)
            print(f"{title}: {draws} draws, R-hat {rhat:.3f}, smallest ESS {ess:.0f}", flush=True)
            if rhat <= LARGEST_RHAT and ess >= SMALLEST_ESS:
                return model, idata
    raise RuntimeError(f"{title} has not converged.")


def break_dates(y, model, idata, n_breaks):
    """Give each break's mode and 90% interval, as the last period before it."""
    ends, labels = (
        pr.changepoints(idata, model=model).end_by_occurrence.to_numpy()[:n_breaks],
        format_time(y.index),
    )
    spans = [(row.argmax(), *np.searchsorted(row.cumsum(), [0.05, 0.95])) for row in ends]
    return "; ".join("{} ({} to {})".format(*(labels[t] for t in span)) for span in spans)


def choose(y):
    row = {}
    for kind, (chain, sizes) in CHAINS.items():
        fits = {size: fit(y, None, chain, size) for size in sizes}
        table = pr.compare(fits)
        print(table.round(1).to_string())
        row |= {f"{kind} by DIC": table["dic"].idxmin(), f"{kind} by LOO": table.index[0]}
    return row | {"breaks after": break_dates(y, *fits[table.index[0]], table.index[0])}


def share_below(y, tau, chain, size):
    """Fit the first 70%, and count the later points below their one-step forecast quantile."""
    cut = int(0.7 * len(y))
    model, idata = fit(y[:cut], tau, chain, size)
    forecasts = pr.one_step_forecasts(idata, model=model, later=y[cut:], random_seed=0)
    return float((y[cut:].to_numpy() < forecasts.quantiles(tau)).mean())


def run():
    print(pd.DataFrame({name: choose(y) for name, y in SERIES.items()}).T.to_string())
    shares = {
        (name, title): {tau: share_below(y, tau, *model) for tau in (0.1, 0.5, 0.9)}
        for name, y in SERIES.items()
        for title, model in FORECASTERS.items()
    }
    print(pd.DataFrame(shares).T.round(2).to_string())
