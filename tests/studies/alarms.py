"""The break monitor's delay and false alarms, beside a CUSUM with as many false alarms."""

from copy import copy

import numpy as np

import pymc_regimes as pr

N_SAMPLE, N_CALM, N_AFTER, N_SERIES = 200, 250, 60, 200
SHIFTS, LEVELS = (1.0, 2.5), (0.5, 0.9)


def noise(kind, rng, size):
    """Give a series of unit variance, apart from any spikes."""
    y = rng.normal(size=size)
    if kind == "AR(0.5)":
        for t in range(1, size):
            y[t] = 0.5 * y[t - 1] + 0.75**0.5 * y[t]
    return y + 8 * (rng.random(size) < 0.01) * (kind == "1% spikes")


def cusum(sample, rows, reference=0.5):
    """Give Page's two-sided statistic, which suits shifts of twice ``reference`` sds."""
    sums, found = np.zeros(2), []
    for z in (rows - sample.mean()) / sample.std():
        sums = np.maximum(sums + np.array([z, -z]) - reference, 0)
        found.append(sums.max())
    return found


def statistics(kind, seed):
    """Give each method's statistic through the calm rows, and then after each shift."""
    y = noise(kind, np.random.default_rng(seed), N_SAMPLE + N_CALM + N_AFTER)
    sample, calm, after = np.split(y, [N_SAMPLE, N_SAMPLE + N_CALM])
    live = pr.monitor(pr.find_breaks(sample, progressbar=False))
    live.update(calm)
    ours, theirs = [live.rows["changed"].to_numpy()], [cusum(sample, calm)]
    for shift in SHIFTS:
        (shifted := copy(live)).update(after + shift)
        ours.append(shifted.rows["changed"].to_numpy())
        theirs.append(cusum(sample, np.r_[calm, after + shift])[N_CALM:])
    return np.concatenate(ours), np.concatenate(theirs)


def outcome(found, threshold):
    """Give the share with a false alarm; among the others, each shift's detections and delay."""
    is_false = (found[:, :N_CALM] > threshold).any(1)
    cells = [f"{is_false.mean():.1%}"]
    for alarms in np.split(found[~is_false, N_CALM:] > threshold, len(SHIFTS), 1):
        rows = np.where(alarms.any(1), alarms.argmax(1) + 1, np.inf)
        cells.append(f"{np.median(rows):g} ({alarms.any(1).mean():.0%})")
    return " | ".join(cells)


def run():
    print("| Noise | Method | False alarm | " + " | ".join(f"{x} sd" for x in SHIFTS) + " |")
    for kind in ("Normal", "AR(0.5)", "1% spikes"):
        ours, theirs = np.array([statistics(kind, seed) for seed in range(N_SERIES)]).swapaxes(0, 1)
        for level in LEVELS:
            n_false = (ours[:, :N_CALM] > level).any(1).sum()
            threshold = np.sort(theirs[:, :N_CALM].max(1))[-1 - n_false]
            print(f"| {kind} | over {level} | {outcome(ours, level)} |")
            print(f"| | CUSUM | {outcome(theirs, threshold)} |", flush=True)
