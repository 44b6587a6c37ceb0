"""Date US recessions with Hamilton's model: ``python -m pymc_regimes.demo [figure.png]``."""

import argparse
import warnings
from pathlib import Path

import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import pymc_regimes as pr
from pymc_regimes._typing import InferenceData
from pymc_regimes.posterior.changes.table import DATE_COLUMNS

#: Business-cycle peaks and troughs, from the National Bureau of Economic Research.
NBER_RECESSIONS = [
    ("1953Q3", "1954Q2"),
    ("1957Q3", "1958Q2"),
    ("1960Q2", "1961Q1"),
    ("1969Q4", "1970Q4"),
    ("1973Q4", "1975Q1"),
    ("1980Q1", "1980Q3"),
    ("1981Q3", "1982Q4"),
]


def hamilton_model(growth: pd.Series) -> pm.Model:
    """Build the model, with priors that say a recession is a year or so of falling output."""
    with pm.Model(coords={"regime": ["recession", "expansion"], "lag": [1, 2, 3, 4]}) as model:
        P = pm.Dirichlet("P", a=[[8, 2], [2, 18]])
        mu = pm.Normal("mu", [-0.5, 1.0], 0.25, dims="regime")
        rho = pm.Normal("rho", 0, 0.2, dims="lag")
        sigma = pm.HalfNormal("sigma", 1)
        pr.SwitchingAR("growth", P, mu, rho, sigma, observed=growth)
    return model


def save_figure(idata: InferenceData, model: pm.Model, path: Path) -> None:
    """Draw the regimes, with the official recessions for comparison."""
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    axes = figure.subplots(2, sharex=True, height_ratios=(3, 1.6))
    top, _ = pr.plot_regimes(idata, model=model, ax=axes)
    for dates in NBER_RECESSIONS:
        top.plot(pd.PeriodIndex(dates, freq="Q").to_timestamp(), [-2.6, -2.6], color="black", lw=4)
    top.set_title("US GNP, % a quarter; black bars are NBER recessions", loc="left")
    figure.savefig(path, dpi=130)


def main() -> None:
    """Fit the model, print what it found and save the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", nargs="?", type=Path, default=Path("recessions.png"))
    path = parser.parse_args().figure
    if not path.parent.is_dir():
        parser.error(f"the folder {path.parent} does not exist")
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")  # nothing here is large

    with hamilton_model(pr.datasets.load("us_gnp")["growth"]) as model:
        idata = pm.sample(chains=4, random_seed=1989)
        print(f"\n{pr.summary(idata)}")
        recessions = pr.changepoints(idata, state="recession", min_run=2)

    table = recessions.summary().drop(columns="state").round({"probability": 2})
    table[DATE_COLUMNS] = table[DATE_COLUMNS].apply(lambda dates: dates.dt.to_period("Q"))
    print("\nRecessions: most probable dates, with 90% intervals\n")
    print(table.to_string())
    save_figure(idata, model, path)
    print(f"\nThe figure is in {path}")


if __name__ == "__main__":
    main()
