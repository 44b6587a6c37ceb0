"""The thesis' studies of interest rates: how many regimes or breaks, when, and do they forecast?"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_regimes as pr
from pymc_regimes.inputs import format_time

SERIES = {
    "real rate": pr.datasets.load("us_real_interest")["real_rate"],
    "1-year Treasury": pr.datasets.load("us_treasury_monthly")["tcm1y"],
}
CHAINS = {"regimes": (pr.DirichletChain, range(1, 6)), "breaks": (pr.BreakChain, range(5))}
QUICK = {
    "draws": 400,
    "tune": 240,
    "chains": 2,
    "cores": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
    "random_seed": 0,
}


def fit(y, tau, chain, size):
    with pm.Model() as model:
        if chain is None:
            pr.DynamicQuantile("y", tau, observed=y)
        elif tau is None:
            pr.SwitchingNormal("y", chain("c", size), observed=y)
        else:
            pr.SwitchingQuantile("y", chain("c", size), tau, observed=y)
        return model, pm.sample(**QUICK, regime_gibbs={"sweeps": 3})


def break_dates(y, model, idata, n_breaks):
    """Give each break's mode and 90% interval, as the last period before it."""
    ends, labels = (
        pr.changepoints(idata, model=model).end_by_occurrence.to_numpy()[:n_breaks],
        format_time(y.index),
    )
    spans = [(row.argmax(), *np.searchsorted(row.cumsum(), [0.05, 0.95])) for row in ends]
    return "; ".join("{} ({} to {})".format(*(labels[t] for t in span)) for span in spans)


def choose(name, y, tau):
    row = {"series": name, "likelihood": "normal" if tau is None else f"tau = {tau}"}
    for kind, (chain, sizes) in CHAINS.items():
        fits = {size: fit(y, tau, chain, size) for size in sizes}
        table = pr.compare(fits)
        row |= {f"{kind} by DIC": table["dic"].idxmin(), f"{kind} by LOO": table.index[0]}
    return row | {"breaks after": break_dates(y, *fits[table.index[0]], table.index[0])}


def share_below(y, tau, chain, size):
    """Fit the first 70%, and count the later points below their one-step forecast quantile."""
    cut = int(0.7 * len(y))
    model, idata = fit(y[:cut], tau, chain, size)
    forecasts = pr.one_step_forecasts(idata, model=model, later=y[cut:], random_seed=0)
    return float((y[cut:].to_numpy() < forecasts.quantiles(tau)).mean())


def run():
    print(
        pd.DataFrame(
            [choose(*item, tau) for item in SERIES.items() for tau in (None, 0.001, 0.999)]
        ).to_string()
    )
    models = {
        "3 regimes": (pr.DirichletChain, 3),
        "2 breaks": (pr.BreakChain, 2),
        "drifting": (None, 0),
    }
    shares = {
        (name, title): {tau: share_below(y, tau, *model) for tau in (0.1, 0.5, 0.9)}
        for name, y in SERIES.items()
        for title, model in models.items()
    }
    print(pd.DataFrame(shares).T.round(2).to_string())
