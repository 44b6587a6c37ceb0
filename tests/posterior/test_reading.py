"""Which class reads a fit, and how its regimes are numbered when no sampler of ours has."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_regimes as pr
from pymc_regimes.posterior.fit.continuous_fit import ContinuousFit
from pymc_regimes.posterior.fit.regime_fit import Fit

pytestmark = pytest.mark.quick
P = np.array([[0.9, 0.1], [0.1, 0.9]])
PATH = np.repeat([0, 1, 0, 1], 20)


def one_chain(**draws):
    dims = {name: [f"{name}_{i}" for i in range(x.ndim - 1)] for name, x in draws.items()}
    return xr.Dataset({name: (["draw", *dims[name]], x) for name, x in draws.items()})


class RegimesAndLevel(Fit, ContinuousFit):
    """Has the level of the regime in force as its continuous state."""

    def state_moments(self, point, kind):
        chances = self.padded([trellis.smooth() for trellis in self.trellises(point)])
        mean = chances @ point["y_mu"]
        return mean[..., None], (chances @ point["y_mu"] ** 2 - mean**2)[..., None, None]


def test_a_fit_may_have_both_regimes_and_a_continuous_state(monkeypatch):
    fit = one_chain(y_mu=np.array([[0.0, 9.0]]), y_sigma=np.ones((1, 2)))
    with pm.Model():
        y = pr.SwitchingNormal("y", P, observed=9.0 * PATH + np.sin(np.arange(80)), sampler="nuts")
        block = y.owner.op.structure.blocks[1]
        monkeypatch.setattr(type(block), "reader", lambda _: RegimesAndLevel)
        np.testing.assert_array_equal(pr.viterbi(fit), PATH)
        np.testing.assert_allclose(pr.state_estimates(fit)["mean"][:, 0], 9 * PATH, atol=1e-6)
        assert "y_state" in pr.forecast(fit, 2).predictions
        report = pr.summary(fit)
    assert len(report.regimes) == 2
    assert any("state_estimates" in note for note in report.notes)


@pytest.mark.parametrize(("column", "order"), [("x", None), ("mean", "mean")])
def test_results_number_by_a_slope_as_the_sampler_does(column, order):
    """The mean and sigma would both put the regimes the other way round."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(80)
    X = xr.DataArray(x - x.mean()).to_pandas().to_frame(column)
    fit = one_chain(
        c_P=np.tile(P, (20, 1, 1)),
        y_coef=rng.normal([[0.0, 3.0], [0.1, -3.0]], 0.1, (20, 2, 2)),
        y_sigma=rng.normal([1.0, 1.1], 0.1, (20, 2)),
    )
    with pm.Model():
        chain = pr.DirichletChain("c", 2, order=order, sampler="nuts")
        y = (3 - 6 * PATH) * x + rng.standard_normal(80)
        pr.SwitchingRegression("y", chain, X, observed=y, sampler="nuts")
        slopes = pr.relabel(fit).posterior["y_coef"].mean(["chain", "draw"])[:, 1]
    np.testing.assert_allclose(slopes, [-3, 3], atol=0.1)
