"""Real series to try the models on."""

from importlib.resources import files

import pandas as pd

from pymc_regimes.inputs import require_choice

__all__ = ["load"]

# Name: frequency (None for years, kept as integers), contents, credit.
_CATALOGUE = {
    "coal_disasters": (
        None,
        "British coal-mine explosions with 10 or more deaths; 1851 and 1962 are partial years.",
        "Maguire, Pearson and Wynn (1952); Jarrett (1979), Biometrika 66. "
        "Counted by year from the R package boot.",
    ),
    "fedfunds": (
        "Q",
        "US federal funds rate and inflation, % a year, and the output gap, %.",
        "Federal Reserve Board and other US agencies; compiled by StataCorp. From statsmodels.",
    ),
    "filardo": (
        "M",
        "Growth of US industrial production (rescaled before 1960) and of the leading index "
        "(demeaned), 100 times the log change.",
        "Filardo (1994), Journal of Business & Economic Statistics 12; Kim and Nelson (1999); "
        "Federal Reserve Board; US Department of Commerce. From statsmodels.",
    ),
    "nile": (
        None,
        "Yearly flow of the Nile at Aswan, in 1e8 cubic metres.",
        "Cobb (1978), Biometrika 65. From statsmodels; public domain.",
    ),
    "us_gnp": (
        "Q",
        "Quarterly growth of US real GNP, 100 times the log change.",
        "Hamilton (1989), Econometrica 57; US Department of Commerce. From statsmodels.",
    ),
    "us_macro": (
        "Q",
        "US real GDP growth, 100 times the log change; inflation and the Treasury bill rate, % a "
        "year; unemployment, %.",
        "US Bureau of Economic Analysis, Bureau of Labor Statistics and Federal Reserve, through "
        "FRED. From statsmodels; public domain.",
    ),
    "us_real_interest": (
        "Q",
        "US three-month Treasury bill rate less CPI inflation, % a year.",
        "Garcia and Perron (1996), Review of Economics and Statistics 78; Bai and Perron "
        "(2003), Journal of Applied Econometrics 18. From the R package strucchange.",
    ),
    "us_treasury_monthly": (
        "M",
        "US Treasury constant-maturity yields at 1, 3, 5 and 10 years, % a year.",
        "Federal Reserve Board, release H.15; US Treasury. From the R package tseries.",
    ),
}


def load(name: str) -> pd.DataFrame:
    """Load a data set that ships with the package.

    Parameters
    ----------
    name : str
        One of "coal_disasters", "fedfunds", "filardo", "nile", "us_gnp", "us_macro",
        "us_real_interest" and "us_treasury_monthly".

    Returns
    -------
    pandas.DataFrame
        Indexed by year, or by the first day of each quarter or month. Its ``attrs`` hold
        a ``description`` and the ``credit`` to cite.

    Examples
    --------
    >>> gnp = pr.datasets.load("us_gnp")
    >>> gnp.shape
    (135, 1)
    >>> gnp.attrs["credit"][:15]
    'Hamilton (1989)'
    """
    require_choice("name", name, list(_CATALOGUE))
    frequency, description, credit = _CATALOGUE[name]
    with (files(__name__) / "files" / f"{name}.csv").open(encoding="utf-8") as file:
        frame = pd.read_csv(file, index_col=0)
    if frequency is not None:
        frame.index = pd.PeriodIndex(frame.index, freq=frequency).to_timestamp()
    frame.attrs = {"description": description, "credit": credit}
    return frame
