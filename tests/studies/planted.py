"""`find_breaks` at its defaults on series of many kinds, with one change planted or with none.

A change is five noise sds: a step of that size, a slope that departs by that much within a tenth
of the series (at most 30 rows), or noise five times as large. It counts as found if a break lies
within 3 rows of a step, 10 of a change of noise, or that tenth of a change of slope.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pymc_regimes as pr
from tests.helpers import SHARED_DATA

SIZE = 5
CHANGES = "step", "slope", "variance"


@dataclass
class Kind:
    """A series as ``mean + sd * noise``, with what happens to it afterwards."""

    mean: np.ndarray
    sd: np.ndarray | float = 1.0
    rho: float = 0.0
    freq: str | None = None
    unit: float = 0.0
    own_breaks: tuple = ()
    options: dict = field(default_factory=dict)
    alpha: float = np.inf


def wave(rng, n, period, n_harmonics, size):
    orders = np.arange(1, n_harmonics + 1)[:, None]
    angles = 2 * np.pi * (orders * np.arange(n) / period + rng.random((n_harmonics, 1)))
    return size * rng.uniform(0.3, 1) * (np.cos(angles) / orders).sum(axis=0)


def pattern(rng, n, period, size):
    return np.resize(rng.normal(0, size * rng.uniform(0.3, 1), period), n)


def line(rng, n):
    return rng.choice([-1, 1]) * rng.uniform(0.02, 0.5) * np.arange(n)


def louder(rng, n):
    at = int(n * rng.uniform(0.4, 0.6))
    sd = np.where(np.arange(n) < at, *rng.permutation([1.0, 100.0]))
    return Kind(np.zeros(n), sd, own_breaks=(at,))


def exposed(rng, n):
    exposure = np.exp(np.linspace(0, 2, n) + rng.normal(0, 0.3, n))
    return Kind(
        8 * exposure, alpha=10, options={"family": "negative_binomial", "exposure": exposure}
    )


POISSON, DISPERSED = {"family": "poisson"}, {"family": "negative_binomial"}
#: For each kind, the lengths and a function of a generator and a length.
SIMULATED = {
    "white noise": ((60, 500), lambda rng, n: Kind(np.zeros(n))),
    "AR(1) of 0.6": ((100, 500), lambda rng, n: Kind(np.zeros(n), rho=0.6)),
    "trend": ((60, 500), lambda rng, n: Kind(line(rng, n))),
    "running total": ((100, 500), lambda rng, n: Kind(line(rng, n), rho=1.0)),
    "months": ((48, 240), lambda rng, n: Kind(pattern(rng, n, 12, 8), freq="MS")),
    "months, trend, no dates": (
        (72, 240),
        lambda rng, n: Kind(wave(rng, n, 12, 3, 10) + line(rng, n)),
    ),
    "quarters, AR(1)": ((60, 200), lambda rng, n: Kind(pattern(rng, n, 4, 6), 1, 0.4, "QS")),
    "weeks": ((160, 400), lambda rng, n: Kind(wave(rng, n, 52.1775, 3, 8), freq="W")),
    "days, year and trend": (
        (800, 1200),
        lambda rng, n: Kind(wave(rng, n, 365.2425, 1, 6) + line(rng, n) / 50, freq="D"),
    ),
    "days, week and year": (
        (800, 1200),
        lambda rng, n: Kind(pattern(rng, n, 7, 5) + wave(rng, n, 365.2425, 2, 6), freq="D"),
    ),
    "hours, no dates": (
        (700, 1000),
        lambda rng, n: Kind(wave(rng, n, 24, 3, 8) + np.resize(np.repeat([0, -4], [120, 48]), n)),
    ),
    "rounded": ((100, 500), lambda rng, n: Kind(np.full(n, rng.random()), 0.3, unit=1)),
    "rounded, trend": ((100, 500), lambda rng, n: Kind(line(rng, n) / 10, 0.3, unit=1)),
    "noise changes hundredfold": ((200, 500), louder),
    "Poisson": ((60, 500), lambda rng, n: Kind(np.full(n, rng.uniform(1, 80)), options=POISSON)),
    "Poisson, season": (
        (100, 400),
        lambda rng, n: Kind(20 * np.exp(pattern(rng, n, 7, 0.6)), freq="D", options=POISSON),
    ),
    "negative binomial": (
        (36, 300),
        lambda rng, n: Kind(np.full(n, 10 ** rng.uniform(0.5, 4)), alpha=8, options=DISPERSED),
    ),
    "negative binomial, exposure": ((60, 300), exposed),
    "counts taken as normal": (
        (60, 500),
        lambda rng, n: Kind(np.full(n, 30.0), options={"family": "normal"}),
    ),
}


def span_of_slope(n):
    return min(n // 10, 30)


def place(rng, n, avoided=()):
    """Choose a row in the middle three fifths, well away from other breaks."""
    rows = np.arange(n // 5, n - n // 5)
    return rng.choice([t for t in rows if all(abs(t - x) > n / 8 for x in avoided)])


def planted(change, n, at, sign):
    """Give the shift of the mean, in noise sds, and the factor of the noise."""
    since = np.arange(n) - at
    shifts = {"step": 1.0 * (since >= 0), "slope": since.clip(0) / span_of_slope(n)}
    factor = np.where((since >= 0) & (change == "variance"), SIZE, 1.0)
    return sign * SIZE * shifts.get(change, np.zeros(n)), factor


def is_found(change, n, at, positions):
    margin = {"step": 3, "variance": 10, "slope": span_of_slope(n)}[change]
    return bool((abs(positions - at) <= margin).any())


def find(y, **options):
    with warnings.catch_warnings(action="ignore"):
        return pr.find_breaks(y, progressbar=False, **options)


def simulated_trial(name, change, seed):
    """Say whether the change is found or, with none planted, whether a false break is."""
    rng, (lengths, make) = np.random.default_rng([seed, *name.encode()]), SIMULATED[name]
    kind = make(rng, n := int(rng.integers(*lengths)))
    at = place(rng, n, kind.own_breaks)
    if kind.options:
        if change in ("slope", "variance"):
            return np.nan, np.nan  # segments of counts have neither
        typical = kind.mean.mean()
        rise = planted(change, n, at, 1)[0] * np.sqrt(1 / typical + 1 / kind.alpha)
        means = kind.mean * (1 + rise)
        y = rng.poisson(
            means if kind.alpha == np.inf else rng.gamma(kind.alpha, means / kind.alpha)
        )
    else:
        shift, factor = planted(change, n, at, rng.choice([-1, 1]))
        noise = lfilter([1], [1, -kind.rho], kind.sd * factor * rng.normal(size=n))
        if kind.rho == 1 and change == "slope":  # for a running total, that is its drift
            shift *= span_of_slope(n)
        y = kind.mean + np.broadcast_to(kind.sd, n)[at] * shift + noise
        y = np.round(y / kind.unit) * kind.unit if kind.unit else y
    index = kind.freq and pd.date_range("2001-01-01", periods=n, freq=kind.freq)
    found = find(pd.Series(y, index), **kind.options)
    if change is not None:
        return is_found(change, n, at, found.positions), bool(found.problems)
    is_false = any(all(abs(t - x) > 10 for x in kind.own_breaks) for t in found.positions)
    return is_false, bool(found.problems)


def real_series():
    """Give real series, each with its period; those that may not be shipped, if they are here."""
    from statsmodels import datasets

    co2 = datasets.co2.load_pandas().data["co2"]
    sea = datasets.elnino.load_pandas().data.iloc[-25:, 1:].to_numpy().ravel()
    found = {
        "CO2, monthly": (co2["1975":].resample("MS").mean(), 12),
        "sea temperature": (pd.Series(sea), 12),
        "Nile": (pr.datasets.load("nile")["volume"], 1),
        "US GNP growth": (pr.datasets.load("us_gnp")["growth"], 1),
        "US production growth": (pr.datasets.load("filardo")["ip_growth"], 1),
        "US inflation": (pr.datasets.load("us_macro")["inflation"], 1),
    }
    if SHARED_DATA.exists():
        belts, harvest, somalia, volatility = (
            pd.read_csv(SHARED_DATA / f"{name}.csv")
            for name in ("seatbelts", "ndvi_harvest", "ndvi_somalia", "realized_volatility")
        )
        months = pd.period_range("1969-01", periods=len(belts), freq="M")
        for name in ("drivers", "drivers_killed", "kms"):
            found[f"seat belts, {name}"] = np.log(belts[name]).set_axis(months), 12
        found["vegetation, harvest"] = harvest.iloc[:, 1], 23
        found["vegetation, Somalia"] = somalia["ndvi_a"], 23
        found["log volatility"] = volatility["log_rv"][-300:], 1
    return found


def innovations(y, period):
    """Give the residuals of a regression on a line, the season's dummies and two lags."""
    values, rows = y.interpolate().to_numpy(), np.arange(2, len(y))
    design = np.column_stack([np.eye(period)[rows % period], rows, values[1:-1], values[:-2]])
    errors = values[2:] - design @ np.linalg.lstsq(design, values[2:])[0]
    return np.r_[0, 0, errors] * np.sqrt(len(rows) / (len(rows) - design.shape[1]))


def real_trial(y, period, change, seed):
    rng, n, errors = np.random.default_rng(seed), len(y), innovations(y, period)
    shift, factor = planted(change, n, at := place(rng, n), rng.choice([-1, 1]))
    changed = y + errors.std() * (shift + np.sqrt(factor**2 - 1) * rng.normal(size=n))
    return is_found(change, n, at, find(changed).positions)


def simulated_table(n_trials, n_quiet, names=SIMULATED):
    rows = {}
    for name in names:
        quiet = np.mean([simulated_trial(name, None, seed) for seed in range(n_quiet)], axis=0)
        rows[name] = {
            change: np.mean([simulated_trial(name, change, x)[0] for x in range(n_trials)])
            for change in CHANGES
        } | {"false break": quiet[0], "misfit claimed": quiet[1]}
    return pd.DataFrame(rows).T


def real_table(n_trials):
    rows = {
        name: {
            change: np.mean([real_trial(y, period, change, seed) for seed in range(n_trials)])
            for change in CHANGES
        }
        for name, (y, period) in real_series().items()
    }
    return pd.DataFrame(rows).T


def run():
    for title, table in [("Simulated", simulated_table(50, 100)), ("Real", real_table(20))]:
        table.loc["mean"] = table.mean()
        print(f"{title}: shares of series\n{table.round(3).to_string()}\n")
