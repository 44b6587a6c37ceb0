"""Checks of samplers, in units of Monte Carlo standard error."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit, logit

from pymc_regimes._compat import get_group
from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.blocks.design import regressors
from pymc_regimes.blocks.ordering import MEAN
from pymc_regimes.posterior.checking.efficiency import standard_error
from pymc_regimes.sampling.engine.codec import Codec
from pymc_regimes.sampling.steps.discovery import find_groups

REFERENCE = json.loads((Path(__file__).parent / "reference/model_probabilities.json").read_text())
LIMIT = 4.5  # a false alarm about once in 150,000 comparisons
SIZES = [
    pytest.param(2500, id="quick"),
    pytest.param(20_000, marks=pytest.mark.slow, id="long"),
]


def z_scores(first, second):
    """Compare the means of two arrays of (chain, draw, quantity)."""
    error = np.hypot(standard_error(first), standard_error(second))
    return (first.mean((0, 1)) - second.mean((0, 1))) / np.maximum(error, 1e-12)


def stack(fit, names):
    posterior = get_group(fit, "posterior")
    arrays = [posterior[name].to_numpy().astype(float) for name in names]
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], -1)


def assert_same_law(first, second):
    """Compare three quantiles of each quantity, which unlike moments always exist."""
    cuts = np.quantile(second, [0.15, 0.5, 0.85], axis=(0, 1))[:, None, None]
    z = z_scores(*(np.concatenate(list(x <= cuts), -1).astype(float) for x in (first, second)))
    assert abs(z).max() < LIMIT, z.round(1)


def _set_data(step, values):
    for worker in step.workers:
        block = worker.engine.emissions[0]
        record = worker.engine.records[block]
        offset = record.design.offset if hasattr(record, "design") else 0
        record.y[:] = values.ravel() - offset
        if hasattr(record, "rows") and (lags := block.linear.lags):
            record.y[: lags[-1]] = np.nan
            record.rows[-len(lags) :] = np.nan_to_num(regressors(values, None, lags)[1:])


def assert_keeps_the_joint_law(
    model, steps, n_iterations, seed=0, is_label_free=False, set_data=_set_data
):
    """Geweke's (2004) test: alternating the steps with new data must leave the prior intact."""
    names, [observed] = [rv.name for rv in model.free_RVs], model.observed_RVs
    prior = pm.draw(model.free_RVs, 3000, random_seed=seed, mode=NUMPY_MODE)
    simulate = Evaluator(model, [observed.owner.op(*observed.owner.inputs)], random_seed=seed)
    [group] = find_groups(model)
    is_sorted = group.has_unknown_count and group.is_symmetric
    codecs = [(block, Codec(model, block)) for block in group.blocks]
    current, point, rows = {name: x[0] for name, x in zip(names, prior, strict=True)}, {}, []
    for block, codec in codecs:
        values = {role: current[name] for role, name in block.variables.items()}
        codec.write({k: logit(v) if k == "stay" else v for k, v in values.items()}, point)
    for step, rng in zip(steps, np.random.default_rng(seed).spawn(len(steps)), strict=True):
        step.set_rng(rng)
        step.stop_tuning()
        for worker in step.workers:
            worker.key = MEAN if is_sorted else None
    for _ in range(n_iterations):
        [y] = simulate(current)
        for step in steps:
            set_data(step, y)
            point = step.step(point)[0]
        for block, codec in codecs:
            for role, value in codec.read(point).items():
                current[block.variables[role]] = expit(value) if role == "stay" else value
        rows.append(np.concatenate([np.ravel(current[name]) for name in names]))
    drawn = np.concatenate([x.reshape(len(x), -1) for x in prior], 1)
    chain = np.array(rows)
    if is_sorted or is_label_free:
        drawn, chain = (_label_free(x, names, prior) for x in (drawn, chain))
    assert_same_law(chain[None], drawn[None].astype(float))


def _label_free(rows, names, prior):
    """Sort within each variable, since jumps return the regimes in an order of their own."""
    pieces = np.split(rows, np.cumsum([x[0].size for x in prior])[:-1], axis=1)
    kept = (x for x, name in zip(pieces, names, strict=True) if "contrasts" not in name)
    return np.concatenate([np.sort(piece, axis=1) for piece in kept], 1)  # contrasts rotate
