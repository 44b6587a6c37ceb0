"""`find_breaks` at its defaults: false alarms, calibration, and series that people annotated."""

import json
from itertools import pairwise
from unittest import SkipTest

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pymc_regimes as pr
from tests.helpers import SHARED_DATA

REFERENCES = SHARED_DATA.parent / "reference"
PRIOR = pr.BreakPrior(
    hazard=0.02, center=0, sigma=1, shape=4, level_scale=2, slope_scale=0.03, lag_scale=0.2
)
BINS = [0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
WINDOW, MARGIN = 5, 5


def share_without_breaks(rho, n_steps, n_series, outlier=0):
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, *np.negative(rho)], rng.normal(size=(n_series, n_steps + 200)))
    series[np.arange(n_series), 200 + rng.integers(n_steps, size=n_series)] += outlier
    found = pr.find_breaks(series[:, 200:], progressbar=False)
    return np.mean([len(positions) == 0 for positions in found.positions.values()])


def from_the_prior(rng, n_steps=200):
    """Draw from one model, with a trend and a lag, and fit that model."""
    y, is_break = np.zeros(n_steps), np.r_[False, rng.random(n_steps - 1) < PRIOR.hazard]
    for start, stop in pairwise([0, *np.flatnonzero(is_break), n_steps]):
        sd = rng.gamma(PRIOR.shape, 1 / PRIOR.shape) ** -0.5
        level, slope, rho = sd * rng.normal(
            0, [PRIOR.level_scale, PRIOR.slope_scale, PRIOR.lag_scale]
        )
        for t in range(max(start, 1), stop):
            y[t] = rng.normal(level + slope * (t - start) + rho * y[t - 1], sd)
    return is_break, pr.find_breaks(y, trend=True, lags=1, min_length=1, prior=PRIOR)


def at_the_defaults(rho=0.0, sd_spread=0.0, family="normal"):
    """Make a simulator of up to four breaks, which knows nothing of the default prior."""

    def simulate(rng, n_steps=300):
        is_break = np.zeros(n_steps, bool)
        is_break[rng.choice(np.arange(10, n_steps - 10), rng.integers(5), replace=False)] = True
        segment = np.cumsum(is_break)
        level, log_sd = rng.normal(0, [[1.5], [sd_spread]], (2, 5))[:, segment]
        if family == "normal":
            y = level + lfilter([1], [1, -rho], np.exp(log_sd) * rng.normal(size=n_steps))
        elif family == "poisson":
            y = rng.poisson(5 * np.exp(level / 3))
        else:
            y = rng.random(n_steps) < 1 / (1 + np.exp(-level))
        return is_break, pr.find_breaks(y, family=family)

    return simulate


def calibration(simulate, n_series):
    """Compare the breaks expected in windows of five rows with those that are there."""
    rng, tables = np.random.default_rng(0), []
    for series in range(n_series):
        is_break, found = simulate(rng)
        stated, observed = (
            np.reshape(x, (-1, WINDOW)).sum(axis=1)
            for x in (found.probability.to_numpy(), is_break)
        )
        tables.append(pd.DataFrame({"series": series, "stated": stated, "observed": observed}))
    windows = pd.concat(tables)
    windows["bin"] = pd.cut(windows["stated"].clip(upper=1), BINS, include_lowest=True)
    table = windows.groupby("bin", observed=True).agg(
        windows=("stated", "size"), stated=("stated", "mean"), observed=("observed", "mean")
    )
    # The windows of one series are dependent, so the standard error adds up whole series.
    windows["miss"] = windows["observed"] - windows["stated"]
    windows["miss"] -= windows.groupby("bin", observed=True)["miss"].transform("mean")
    misses = windows.groupby(["bin", "series"], observed=True)["miss"].sum()
    table["error"] = (misses**2).groupby("bin", observed=True).sum() ** 0.5 / table["windows"]
    return table


def covering(marked, found, n_steps):
    """Average, by length, each marked segment's best Jaccard overlap with a found one."""
    ours, theirs = np.unique([0, *found, n_steps]), np.unique([0, *marked, n_steps])[:, None]
    shared = (np.minimum(theirs[1:], ours[1:]) - np.maximum(theirs[:-1], ours[:-1])).clip(0)
    lengths = np.diff(theirs, axis=0)
    return lengths[:, 0] @ (shared / (lengths + np.diff(ours) - shared)).max(axis=1) / n_steps


def count_matches(marked, found):
    left = set(found)
    for position in sorted(marked):
        near = sorted((abs(x - position), x) for x in left if abs(x - position) <= MARGIN)
        left -= {x for _, x in near[:1]}
    return len(found) - len(left)


def f1(annotations, found):
    found, annotations = {0, *found}, [{0, *marked} for marked in annotations]
    precision = count_matches(set().union(*annotations), found) / len(found)
    recall = np.mean([count_matches(marked, found) / len(marked) for marked in annotations])
    return 2 * precision * recall / (precision + recall)


def reference(name):
    if not (path := REFERENCES / f"{name}.json").exists():
        raise SkipTest(f"{path.name} may not be redistributed; it belongs in {path.parent}")
    return json.loads(path.read_text(encoding="utf-8"))


def shared_scores():
    """Score the data set's running log, of two columns, with shared breaks."""
    entry = reference("tcpd_run_log")
    found = pr.find_breaks(pd.DataFrame(entry["y"]), shared=True).positions
    marks = list(entry["annotations"].values())
    overlaps = [covering(marked, found, len(entry["y"])) for marked in marks]
    return {"covering": float(np.mean(overlaps)), "F1": float(f1(marks, found))}


def annotated_scores():
    """Score series of the Turing Change Point Dataset (van den Burg and Williams 2020)."""
    rows = {}
    for name, entry in reference("turing_change_points").items():
        positions, marks = pr.find_breaks(entry["y"]).positions, entry["changes"]
        rows[name] = {"breaks": len(positions)}
        for suffix, found in (("", positions), (", no change", [])):
            overlaps = [covering(marked, found, len(entry["y"])) for marked in marks]
            rows[name] |= {f"covering{suffix}": np.mean(overlaps), f"F1{suffix}": f1(marks, found)}
    return pd.DataFrame(rows).T


def run():
    print("Share of 400 series in which no break is found")
    shares = {
        n_steps: {
            str(rho): share_without_breaks(rho, n_steps, 400)
            for rho in ([0], [0.5], [0.7], [0.9], [1], [0.4, 0.4])
        }
        for n_steps in (30, 50, 100, 500)
    }
    print(pd.DataFrame(shares).rename_axis(index="lags", columns="rows").to_string())
    print("\nThe same in 100 rows of white noise, with one outlier of so many sds")
    print({size: float(share_without_breaks([0], 100, 400, size)) for size in (4, 5, 6, 8, 20)})
    simulators = {
        "its own prior": from_the_prior,
        "means": at_the_defaults(),
        "means and sds": at_the_defaults(sd_spread=0.5),
        "means in an AR(1) of 0.5": at_the_defaults(rho=0.5),
        "Poisson": at_the_defaults(family="poisson"),
        "Bernoulli": at_the_defaults(family="bernoulli"),
    }
    for title, simulate in simulators.items():
        print(f"\nCalibration: {title}\n{calibration(simulate, 1000).round(3).to_string()}")
    scores = annotated_scores()
    print(f"\n{pd.concat([scores, scores.mean().to_frame('mean').T]).round(3).to_string()}")
    print(f"\nrun_log, shared: {shared_scores()}")
