"""Short fits of the battery's cases, and a result that every family has."""

from functools import cache

import numpy as np

import pymc_regimes as pr
from pymc_regimes.posterior.fit.finding import process_of
from pymc_regimes.posterior.new_data.pooled import pooled_blocks
from tests.battery.families import as_panel
from tests.helpers import sample

#: For probabilities of regimes that lie far apart, from 200 nearly independent draws.
TOLERANCE = 0.1


def fit(model, draws=200, **options):
    return sample(draws, tune=100, chains=1, model=model, **options) if model.free_RVs else None


@cache
def fitted(case):
    """Give a case's model and its fit, which tests share and must not change."""
    model = case.build()
    return model, fit(model)


def scores(model, idata, **new):
    """Give each observation's one-step residual, which depends on all the parameters.

    Of a pooled case's panel, they are those of the series that was given.
    """
    if pooled_blocks(process_of(model["y"])):
        return pr.residuals(idata, model=model, **as_panel(new)).sel(series="given").to_numpy()
    return pr.residuals(idata, model=model, **new).to_numpy()


def assert_alike(found, expected):
    """Compare the residuals of two fits. Priors may differ a little, and so do the draws."""
    assert np.nanmean(abs(found - expected)) < TOLERANCE
