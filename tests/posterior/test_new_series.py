"""Series that a pooled fit has not seen, against exact conditioning and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_regimes as pr
from pymc_regimes._compat import get_group
from pymc_regimes._evaluator import Evaluator
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.new_data import ensemble
from pymc_regimes.posterior.new_data.pooled import new_name
from tests import oracles
from tests.helpers import fit_of, sample
from tests.mcmc import LIMIT, assert_same_law
from tests.studies.terms import pooled, simulated_panel

N_DRAWS = 600
P = np.array([[0.9, 0.1], [0.2, 0.8]])
FITTED = dict(zip("ab", np.random.default_rng(0).normal(size=(2, 20)), strict=True))


def new_offsets(idata, model, **new):
    values = read_fit(idata, model, None, **new).draws.values
    return {x.name: values[new_name(x.name)] for x in model.free_RVs if "offset" in x.name}


def assert_standard_normal(z):
    """Its rows are independent."""
    assert abs(z.mean(0)).max() < LIMIT / len(z) ** 0.5
    assert abs((z**2).mean(0) - 1).max() < LIMIT * (2 / len(z)) ** 0.5


def assert_mean(draws, expected):
    assert (abs(draws.mean(0) - expected) < LIMIT * draws.std(0) / len(draws) ** 0.5).all()


@pytest.mark.parametrize("length", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_ten_coefficients_agree_with_gaussian_conditioning(length):
    rng, names = np.random.default_rng(1), [f"x{i}" for i in range(9)]

    def table(n_rows):
        return pd.DataFrame(3 + rng.normal(size=(n_rows, 9)) + rng.normal(size=(n_rows, 1)))

    X = {name: table(20).set_axis(names, axis=1) for name in FITTED}
    with pm.Model() as model:
        pr.SwitchingRegression("y", [[1.0]], X, by_series=["intercept", *names], observed=FITTED)
    coef, sigma = 0.3 * rng.normal(size=(N_DRAWS, 1, 10)), rng.uniform(0.19, 0.21, (N_DRAWS, 1))
    spread, offset = rng.lognormal(-1, 0.7, (N_DRAWS, 10)), np.zeros((N_DRAWS, 2, 10))
    idata = fit_of(y_own_coef=coef, y_sigma=sigma, y_spread=spread, y_offset=offset)
    [coef] = Evaluator(model, [model["y_coef"]]).over({"y_own_coef": coef})
    lengths = {"long": length, "short": 3, "unseen": 5}
    new_X = {name: table(n).set_axis(names, axis=1) for name, n in lengths.items()}
    new = {name: rng.normal(x @ rng.normal(0, 0.5, 9), 0.2) for name, x in new_X.items()}
    new["unseen"] *= np.nan

    found = new_offsets(idata, model, observed=new, X=new_X)["y_offset"]
    for n, (name, y) in enumerate(new.items()):
        rows, y = new_X[name][~np.isnan(y)], y[~np.isnan(y)]
        turned = np.c_[np.ones(y.size), rows - pd.concat(X).mean()]  # about the fitted means
        design = turned * (spread / sigma)[:, None]
        errors = (y - coef[:, 0] @ np.c_[np.ones(y.size), rows].T) / sigma
        precision = np.eye(10) + design.mT @ design
        gaps = found[:, n, :, None] - np.linalg.solve(precision, design.mT @ errors[..., None])
        assert_standard_normal((np.linalg.cholesky(precision).mT @ gaps)[..., 0])


def forward(P, densities):
    """Give the log likelihood at each point of a grid, from (time, point, regime) densities."""
    P = np.broadcast_to(P, (densities.shape[1], 2, 2))
    law = P[:, [1, 0], [0, 1]] / (P[:, 0, 1] + P[:, 1, 0])[:, None]
    total = 0.0
    for row in densities + 1e-300:
        joint = law * row
        total += np.log(joint.sum(1))
        law = np.einsum("ni,nij->nj", joint / joint.sum(1, keepdims=True), P)
    return total


def grid_posterior(grid, log_likelihood, centre, spread, regime_spread):
    covariance = spread**2 + regime_spread**2 * np.eye(2)
    return special.softmax(
        log_likelihood + stats.multivariate_normal(centre, covariance).logpdf(grid)
    )


def square(low, high):
    return np.stack(np.meshgrid(*[np.linspace(low, high, 240)] * 2), -1).reshape(-1, 2)


@pytest.fixture(scope="module")
def two_means():
    """A model, and a fit that alternates between two populations."""
    with pm.Model() as model:
        pr.SwitchingNormal("y", P, by_series="mean", observed=FITTED)
    populations = {
        "y_mu": [[0.0, 3.0], [-0.5, 2.0]],
        "y_sigma": [[1.0, 1.0], [1.0, 1.0]],
        "y_spread": [[1.5], [0.5]],
        "y_regime_spread": [[0.3], [1.5]],
        "y_offset": np.zeros((2, 2, 1)),
        "y_regime_offset": np.zeros((2, 2, 2, 1)),
    }
    return model, {name: np.concatenate([x] * N_DRAWS) for name, x in populations.items()}


def test_the_modes_of_two_means_agree_with_quadrature(two_means):
    (model, draws), rng = two_means, np.random.default_rng(2)
    new = {
        "steady": rng.normal(1.5, 1, 80),  # either regime may stand for it
        "switching": rng.normal(0.5 + 2 * oracles.simulate_path(rng, P, 80)),
        "far": rng.normal(7.0, 1, 20),
    }
    found, grid = new_offsets(fit_of(**draws), model, observed=new), square(-8, 13)
    means = draws["y_mu"][:, None] + draws["y_spread"][:, None] * found["y_offset"]
    means += draws["y_regime_spread"][:, None] * found["y_regime_offset"][..., 0]
    for n, y in enumerate(new.values()):
        fits = forward(P, stats.norm.pdf(y[:, None, None], grid))

        def features(x, level=y.mean()):  # noqa: B008
            return np.c_[x, x**2, np.tanh(abs(x - level) @ [1, -1])]

        for i in range(2):
            prior = (draws[f"y_{role}"][i] for role in ("mu", "spread", "regime_spread"))
            assert_mean(
                features(means[i::2, n]), grid_posterior(grid, fits, *prior) @ features(grid)
            )


def test_a_new_series_moves_agree_with_quadrature():
    rng, levels = np.random.default_rng(3), np.array([0.0, 2.5])
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, by_series=True)
        pr.HiddenMarkov("y", chain, pm.Normal.dist(levels), observed=FITTED)
        draw = {"c_P": P, "c_spread": [0.9], "c_regime_spread": [0.6]}
    draw |= {"c_offset": np.ones((2, 1)), "c_regime_offset": np.ones((2, 2, 1, 1))}
    y = rng.normal(levels[oracles.simulate_path(rng, np.array([[0.6, 0.4], [0.1, 0.9]]), 60)])
    new = {"a": y, "new": y, "unseen": np.nan * y}
    # With the population fixed, there is no fit, and yet a posterior for each new series.
    fixed = pm.do(model, {name: np.array(x) for name, x in draw.items()})
    found = pr.transition_probabilities(model=fixed, observed=new, per_draw=True)
    found = special.logit(found.to_numpy()[0][..., [0, 1], [1, 0]])

    grid, centre = square(-8, 4), special.logit([0.1, 0.2])
    np.testing.assert_allclose(found[:, 0] - centre, 1.5)
    leaves = special.expit(grid)[..., None]
    densities = stats.norm.pdf(y[:, None, None], levels + 0 * grid)
    fits = forward(np.where(np.eye(2), 1 - leaves, leaves), densities)
    for n, own in ((1, fits), (2, 0 * fits)):
        weights = grid_posterior(grid, own, centre, 0.9, 0.6)
        assert_mean(np.c_[found[:, n], found[:, n] ** 2], weights @ np.c_[grid, grid**2])


def test_it_repeats_itself_and_warns_if_its_points_cannot_move(two_means, monkeypatch):
    model, draws = two_means
    idata, new = fit_of(**{name: x[:4] for name, x in draws.items()}), {"c": FITTED["a"]}
    first, second = (
        pr.state_probabilities(idata, model=x, observed=new) for x in (model, model.copy())
    )
    np.testing.assert_array_equal(first, second)
    monkeypatch.setattr(ensemble, "_MOST_MOVES", 1)
    with pytest.warns(pr.ConvergenceWarning, match=r"new series \['c'\] could not be drawn"):
        pr.state_probabilities(idata, model=model.copy(), observed=new)


@pytest.mark.slow
def test_a_fitted_series_under_a_new_name_has_the_posterior_that_the_sampler_gave_it():
    """Given the population, both follow the same prior times the same likelihood."""
    rows = simulated_panel(8, 400)
    panel = {f"s{n}": y[: 400 if n < 4 else 15] for n, y in enumerate(rows)}
    with pm.Model() as model:
        pooled(panel)
    idata = sample(1000, model=model)
    found = new_offsets(idata, model, observed={f"{x} again": y for x, y in panel.items()})
    fitted = get_group(idata, "posterior")
    again = fitted.assign(
        {x: fitted[x].copy(data=y.reshape(fitted[x].shape)) for x, y in found.items()}
    )
    names = ["y_series_mu", "y_series_sigma", "c_series_P"]
    again = pm.compute_deterministics(again, var_names=names, model=model, progressbar=False)
    for name in names:
        assert_same_law(*(x[name].to_numpy().reshape(2, 1000, -1) for x in (again, fitted)))
