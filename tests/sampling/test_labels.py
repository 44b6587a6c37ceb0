"""Regimes are aligned by all their parameters, and then numbered once."""

import numpy as np
import pymc as pm
import pytest

import pymc_regimes as pr
from tests import oracles
from tests.helpers import sample
from tests.sampling.test_gibbs import simulate

Y = simulate([0, 5], [2.5, 0.5])  # the higher mean has the lower sigma
Z = np.cos(np.arange(300.0))
CHAINS = {
    "dirichlet": lambda order: pr.DirichletChain("c", 2, order=order),
    "logit": lambda order: pr.LogitChain("c", Z, order=order),
    "count": lambda order: pr.DirichletChain("c", max_states=2, order=order),
    "duration": lambda order: pr.DurationChain("c", 2, max_duration=4, order=order),
}


@pytest.mark.parametrize(
    "chain", ["dirichlet", "logit", "count", pytest.param("duration", marks=pytest.mark.slow)]
)
def test_order_says_what_rises_with_the_number(chain):
    for order, expected in {"mean": [0, 5], "sigma": [5, 0]}.items():
        with pm.Model():
            pr.SwitchingNormal("y", CHAINS[chain](order), observed=Y)
            means = sample(50, tune=50).posterior["y_mu"].mean("draw")
        np.testing.assert_allclose(means, [expected] * 2, atol=0.6)


@pytest.mark.slow
def test_durations_under_nuts_are_renumbered_with_their_regimes():
    y = np.random.default_rng(0).normal(np.tile([0] * 12 + [9] * 2, 12))
    with pm.Model():
        pr.SwitchingNormal("y", pr.DurationChain("c", 2, max_duration=4, order="mean"), observed=y)
        extra = sample(100, tune=100, chains=4).posterior["c_mean_extra"].to_numpy()
    assert (extra[..., 0] > extra[..., 1]).all()


def test_a_predictor_can_give_the_order():
    rng = np.random.default_rng(0)
    path, x = oracles.simulate_path(rng, oracles.sticky(2), 200), rng.normal(size=200)
    with pm.Model():
        chain = pr.DirichletChain("c", 2, order="x0")
        pr.SwitchingRegression(
            "y", chain, x, observed=rng.normal(4 * path + (1 - 3 * path) * x, 0.5)
        )
        coef = sample(50, tune=20).posterior["y_coef"].mean(["chain", "draw"])
    np.testing.assert_allclose(coef, [[4, -2], [0, 1]], atol=0.3)


def test_regimes_that_overlap_in_the_key_are_not_blended():
    y = simulate([0, 0], [0.3, 3], 400)
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2, order="mean"), observed=y)
        aligned = sample(300, tune=20).posterior
        by_draw = sample(300, tune=20, regime_gibbs={"order": "mean"}).posterior
    is_calm_first = aligned["y_sigma"][..., 0] < 1
    assert float(is_calm_first.mean()) in (0, 1)
    assert np.diff(aligned["y_mu"].mean(["chain", "draw"])) > 0
    assert 0.02 < (by_draw["y_sigma"][..., 0] < 1).mean() < 0.98  # what sorting each draw does
    assert (np.diff(by_draw["y_mu"]) > 0).all()


def test_names_without_an_order_get_a_warning():
    with pm.Model(coords={"regime": ["calm", "wild"]}):
        with pytest.warns(UserWarning, match="calm.*wrong ones.*order="):
            pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=Y)
        with pytest.warns(UserWarning, match="autoregression") as caught:
            pr.SwitchingRegression("z", pr.BreakChain("d", 1), lags=1, observed=[*Y, np.nan, 1, 2])
        assert len(caught) == 1


@pytest.mark.parametrize(
    ("message", "options", "known"),
    [
        (r"order must be one of \['mean', 'sigma'\]", {"order": "height"}, None),
        ("already tells them apart", {"order": "mean", "concentration": [[1, 2], [3, 4]]}, None),
        ("known= already says", {"order": "mean"}, np.zeros(300)),
    ],
)
def test_an_order_that_cannot_apply_is_refused(message, options, known):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2, **options), observed=Y, known=known)
