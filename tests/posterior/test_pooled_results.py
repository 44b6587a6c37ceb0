"""Results of a pooled fit, against each series by itself at its own parameters."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_regimes as pr
from pymc_regimes._evaluator import Evaluator
from pymc_regimes.posterior.fit.reading import read_regimes
from pymc_regimes.posterior.states.levels import regime_levels
from tests import oracles
from tests.helpers import assert_gradient_matches_differences, fit_of, sample
from tests.mcmc import LIMIT

RNG = np.random.default_rng(0)
LENGTHS = {"north": 30, "east": 22, "south": 30}
Y = {name: RNG.normal(2 * RNG.integers(2, size=n)) for name, n in LENGTHS.items()}
X = {name: pd.DataFrame({"x": RNG.normal(size=n)}) for name, n in LENGTHS.items()}
P = [[0.9, 0.1], [0.2, 0.8]]
close = np.testing.assert_allclose


def with_draws(model, n_draws=1):
    """Give a fit scattered about the model's start, and the values of all its variables."""
    rng, draws = np.random.default_rng(1), {}
    for block in filter(None, model["y"].owner.op.structure.blocks):
        for x in block.parameters.values():
            noise = rng.normal(size=(n_draws, *x.start.shape))
            draws[x.variable] = x.start + noise if "offset" in x.variable else x.start + 0 * noise
    derived = Evaluator(model, model.deterministics).over(draws)
    return fit_of(**draws), draws | {
        x.name: y for x, y in zip(model.deterministics, derived, strict=True)
    }


@pytest.fixture(scope="module")
def normal():
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, by_series=True)
        pr.SwitchingNormal("y", chain, by_series=["mean", "sigma"], observed=Y)
    return model, *with_draws(model)


@pytest.fixture(scope="module")
def regression():
    with pm.Model() as model:
        chain = pr.LogitChain("c", X, by_series=True)
        pr.SwitchingRegression("y", chain, X, lags=1, by_series=["intercept", "x"], observed=Y)
    return model, *with_draws(model)


def expected_total(values, n, y):
    own, mu, sigma = (values[x][0, n] for x in ("c_series_P", "y_series_mu", "y_series_sigma"))
    table = -0.5 * ((y[:, None] - mu) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))
    return oracles.log_forward(oracles.stationary(own), own, table)


def totals(model, idata, **new):
    return pr.log_likelihood(idata.copy(), model=model, kind="one_step", **new).sum("time")[0, 0]


@pytest.mark.parametrize("names", [["south", "north", "east"], ["south", "north"], ["east"]])
def test_fitted_series_keep_their_parameters_by_name(normal, names):
    model, idata, values = normal
    found = totals(model, idata, observed={name: -Y[name] for name in names})
    for name in names:
        close(found.sel(series=name), expected_total(values, list(Y).index(name), -Y[name]))


def test_a_bare_panel_goes_by_position_and_later_rows_by_name(normal):
    model, idata, values = normal
    rows = np.random.default_rng(2).normal(size=(3, 4))
    close(
        totals(model, idata, observed=rows), [expected_total(values, *x) for x in enumerate(rows)]
    )
    later = dict(zip(list(Y)[::-1], rows, strict=True))
    expected = [expected_total(values, n, np.r_[Y[x], later[x]]) for n, x in enumerate(Y)]
    close(totals(model, idata, later=later), expected)


def test_a_subset_takes_its_own_predictors_and_forecasts(regression):
    model, idata, _ = regression
    ahead = {name: pd.DataFrame({"x": [1.0 + n]}, [len(Y[name])]) for n, name in enumerate(Y)}
    whole = pr.forecast(idata, model=model, X=ahead, Z=ahead).summary()["mean"]
    rows = {name: pd.concat([X[name], ahead[name]]) for name in ("south", "east")}
    part = pr.forecast(idata, model=model, observed={x: Y[x] for x in rows}, X=rows, Z=rows)
    close(part.summary()["mean"], [whole[name].item() for name in rows])


def test_a_users_own_parameters_follow_the_names_beside_a_pooled_chain():
    with pm.Model() as model:
        levels = np.arange(3.0)[:, None, None] + [0, 2]
        pr.SwitchingAR("y", pr.DirichletChain("c", 2, by_series=True), levels, [0.3], 1, observed=Y)
    idata, _ = with_draws(model)
    close(totals(model, idata, observed={"south": Y["south"]}), totals(model, idata)[2:])
    with pytest.raises(ValueError, match="new series 'west', but the model has parameters for"):
        totals(model, idata, observed={"west": Y["south"]})


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (np.zeros(5), "1 series without names"),
        (np.zeros((4, 5)), "4 series without names"),
        (np.zeros((2, 3, 5)), "one axis of series"),
        ({"north ": np.zeros(5)}, "'north ', and the fit 'north'"),
    ],
)
def test_doubtful_series_are_refused(normal, observed, message):
    with pytest.raises(ValueError, match=message):
        totals(*normal[:2], observed=observed)


def test_values_that_do_has_set_are_not_handed_to_other_series(normal):
    model, idata, values = normal
    changed = pm.do(model, {"y_series_mu": values["y_series_mu"][0]})
    close(totals(changed, idata), totals(model, idata))
    with pytest.raises(ValueError, match="pm.do has set 'y_series_mu'"):
        totals(changed, idata, observed=dict(zip("abc", Y.values(), strict=True)))


def test_a_grid_of_predictors_gives_each_series_its_moves(regression):
    model, idata, values = regression
    found = pr.transition_probabilities(idata, model=model, Z=[[-1.0], [2.0]])
    expected = special.expit(values["c_series_coef"][0, :, 0, 0] @ [[1, 1], [-1, 2]])
    close(found.sel(series=list(Y), state=0, next_state=1), expected)


def test_the_summary_has_the_population_the_spreads_and_each_series(normal):
    model = normal[0]
    idata, values = with_draws(model, 101)
    report = pr.summary(idata, model=model)
    for table, whose in ((report.regimes, ""), (report.series, "series_")):
        stays = values[f"c_{whose}P"].diagonal(0, -2, -1)
        close(table["mean"], values[f"y_{whose}mu"].mean(0).ravel())
        close(table["sigma"], values[f"y_{whose}sigma"].mean(0).ravel())
        close(table["duration"], np.median(1 / (1 - stays), 0).ravel())
    shares = pr.state_probabilities(idata, model=model).mean("time")
    close(report.series["share"], shares.to_numpy().ravel())
    close(
        report.series.loc[("east", 1), "mean_upper"],
        np.quantile(values["y_series_mu"][:, 1, 1], 0.95),
    )
    for role in ("spread", "regime_spread"):
        close(report.spreads.loc["y", role][["mean", "sigma"]], values[f"y_{role}"][0])
    assert ".series" in str(report)
    assert "regime_spread" in report._repr_html_()


def test_each_series_has_its_own_slopes_and_levels(regression):
    model, idata, values = regression
    report, coef = pr.summary(idata, model=model), values["y_series_coef"][0]
    close(report.series[["intercept", "x", "lag 1"]], coef.reshape(-1, 3))
    close(report.regimes[["intercept", "x", "lag 1"]], values["y_coef"][0])
    means = [coef[n] @ [1, X[x]["x"][1:].mean(), Y[x][:-1].mean()] for n, x in enumerate(Y)]
    close(report.series["mean"], np.ravel(means))
    close(regime_levels(read_regimes(idata, model, None))[:, 0, :, 0], means)


@pytest.mark.parametrize("is_sorted", [True, False])
def test_regimes_that_sort_the_series_get_advice(is_sorted):
    path = np.repeat([0, 1], 60)
    y = np.random.default_rng(3).normal(
        6 * (path.reshape(4, -1) if is_sorted else path.reshape(-1, 4).T)
    )
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([0, 6]), observed=y)
        assert any("by_series=" in x for x in pr.summary().problems) == is_sorted


def test_the_gradient_passes_through_the_offsets():
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, by_series=True)
        pr.SwitchingNormal("y", chain, by_series="mean", observed=[Y["north"][:5], Y["east"][:5]])
    assert_gradient_matches_differences(model)


def test_a_model_with_the_series_in_another_order_refuses_the_draws(normal):
    model, _, values = normal
    draws = xr.Dataset(coords={dim: list(x) for dim, x in model.coords.items()}).assign(
        {
            x.name: (("draw", *model.named_vars_to_dims.get(x.name, ())), values[x.name])
            for x in model.free_RVs
        }
    )
    with pm.Model():
        chain, turned = pr.DirichletChain("c", 2, by_series=True), dict(reversed(Y.items()))
        pr.SwitchingNormal("y", chain, by_series=["mean", "sigma"], observed=turned)
        with pytest.raises(ValueError, match="names in the same order"):
            pr.viterbi(draws)


def test_implied_moments_are_refused(normal):
    with pytest.raises(ValueError, match="each series has moments of its own"):
        pr.implied_moments(normal[1], model=normal[0])


@pytest.mark.slow
def test_the_evidence_agrees_with_an_average_over_the_prior():
    with pm.Model() as model:
        chain = pr.DirichletChain("c", 2, by_series=True)
        y = pr.SwitchingNormal(
            "y", chain, by_series="mean", observed=[Y["north"][:3], Y["east"][:3]]
        )
    found = pr.log_evidence(sample(2000, model=model), model=model, random_seed=0)
    names = "c_series_P", "y_series_mu", "y_sigma"
    moves, mu, sigma = pm.draw([model[x] for x in names], 100_000, random_seed=0)
    leaves = moves[..., [1, 0], [0, 1]]
    law = leaves / leaves.sum(-1, keepdims=True)
    for row in model.rvs_to_values[y].data.T:
        law = np.einsum(
            "dni,dnij->dnj", law * stats.norm.pdf(row[:, None], mu, sigma[:, None]), moves
        )
    terms = law.sum(-1).prod(-1)
    error = np.hypot(terms.std() / terms.mean() / terms.size**0.5, found.mcse)
    assert abs(found - np.log(terms.mean())) < LIMIT * error
