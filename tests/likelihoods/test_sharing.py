"""Models in which only some parameters switch, with Student tails, or in Hamilton's form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.sampling.steps.discovery import find_groups
from tests.helpers import draw, observed_logp, sample
from tests.mcmc import LIMIT, SIZES, assert_keeps_the_joint_law, assert_same_law, stack

FUNDS, GROWTH = pr.datasets.load("fedfunds"), pr.datasets.load("us_gnp")["growth"].to_period("Q")
Y = np.array([0.3, -1.0, 0.8, 2.0, 1.1, -0.4])
X = pd.DataFrame({"u": [0.5, -1.0, 0.3, 1.2, -0.4, 0.1], "v": [1.0, 0.2, -0.7, 0.4, -1.1, 0.6]})
NORMAL = pr.NormalPrior(0.0, 3.0, (4.0, 2.0), (3.0, 3.0), nu=(6.0, 1.0))
LINEAR = pr.RegressionPrior((4.0, 3.0), 0.5, nu=(6.0, 1.0))


def normal(chain, y=Y, **options):
    return pr.SwitchingNormal("y", chain, prior=NORMAL, observed=y, **options)


def regression(chain, y=Y, **options):
    return pr.SwitchingRegression("y", chain, X, prior=LINEAR, observed=y, **options)


def two(**options):
    return pr.DirichletChain("c", 2, concentration=[[2, 1], [1, 3]], **options)


SMALL = {
    "shared mean": lambda chain, **kw: normal(chain, switching="sigma", tails="student", **kw),
    "shared sigma": lambda chain, **kw: normal(chain, switching=["mean"], **kw),
    "some columns": lambda chain, **kw: regression(
        chain, lags=1, switching=["u", "sigma"], tails="student", **kw
    ),
    "Hamilton": lambda chain, **kw: regression(
        chain, lags=2, form="mean", switching=["mean", "v", "lag 1"], **kw
    ),
    "listed lags": lambda chain, **kw: regression(chain, lags=[2], form="mean", **kw),
}


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kind", SMALL)
def test_the_joint_law_is_kept(kind, size):
    with pm.Model() as model:
        SMALL[kind](two(), **{"select": True} if kind == "Hamilton" else {})
        assert_keeps_the_joint_law(model, [pr.RegimeGibbs(sweeps=1)], size)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMALL)
@pytest.mark.parametrize(
    "chain",
    [lambda: pr.DirichletChain("c", max_states=3), lambda: pr.BreakChain("c", max_breaks=2)],
    ids=["regimes", "breaks"],
)
def test_the_count_agrees_with_separate_evidences(kind, chain):
    with pm.Model():
        SMALL[kind](made := chain())
        fit = sample(3000, 100)
        table = pr.model_probabilities(fit)
    found = []
    for count in table.index[:2]:
        with pm.Model():
            SMALL[kind](type(made)("c", count))
            found.append(pr.log_evidence(sample(2000, 100), random_seed=0))
    errors = [*(table["mcse"] / table["probability"])[:2], *(x.mcse for x in found)]
    gap = np.diff(np.log(table["probability"][:2])) - np.diff(found)
    assert abs(gap) < LIMIT * np.linalg.norm(errors)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMALL)
def test_the_update_agrees_with_nuts(kind):
    fits = []
    for sampler in ("gibbs", "nuts"):
        with pm.Model() as model:
            SMALL[kind](two(sampler=sampler), sampler=sampler)
            options = {"target_accept": 0.95, "nuts_sampler": "pymc"} if sampler == "nuts" else {}
            fits.append(stack(sample(2500, 700, **options), [rv.name for rv in model.free_RVs]))
    assert_same_law(*fits)


def test_hamiltons_block_has_his_likelihood():
    with pm.Model() as model:
        chain = [[0.754673, 0.245327], [0.095915, 0.904085]]
        pr.SwitchingRegression("y", chain, lags=4, form="mean", switching="mean", observed=GROWTH)
    values = {
        "y_own_coef": [[-0.358811], [1.163516]],
        "y_shared_coef": [0.013486, -0.057521, -0.246983, -0.212923],
        "y_shared_sigma_log__": -0.262658,
    }
    assert observed_logp(model, values) == pytest.approx(-181.26339, abs=1e-4)


def test_student_noise_is_scored_and_drawn_as_such():
    with pm.Model() as model:
        pr.SwitchingRegression("y", [[1.0]], lags=1, tails="student", prior=LINEAR, observed=Y)
    fixed = pm.do(model, {"y_own_coef": [[0.2, 0.5]], "y_sigma": [1.5], "y_nu": 3.0})
    law = stats.t(3, scale=1.5)
    with fixed:
        terms = pr.log_likelihood(kind="one_step").to_numpy().ravel()
        np.testing.assert_allclose(terms, law.logpdf(Y[1:] - 0.2 - 0.5 * Y[:-1]))
        ahead = pr.forecast(steps=1, random_seed=0).predictions["y"].to_numpy().ravel()
    series = draw(fixed["y"], 500)
    for noise in (ahead - 0.2 - 0.5 * Y[-1], series[:, 1:] - 0.2 - 0.5 * series[:, :-1]):
        assert stats.kstest(noise.ravel(), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("switching", [["sigma"], ["lags"], ["mean", "output_gap"]], ids=str)
def test_units_and_level_change_nothing_else(switching):
    """Unless a lag switches and the intercept does not: then the model has a level of its own."""
    shift, densities = 0 if switching == ["lags"] else 500, []
    for y, gap in ((1, 0), (100, shift)):
        with pm.Model() as model:
            data = FUNDS[100:130]
            options = {"lags": 1, "switching": switching, "observed": y * data["fedfunds"] + gap}
            pr.SwitchingRegression("y", two(), data[["output_gap"]] / y, **options)
        coef, sigma = draw([model["y_coef"], model["y_sigma"]], 3)
        coef[..., 0] -= gap * (1 - coef[..., 2])
        densities.append(np.c_[(coef / [y, y * y, 1]).reshape(3, -1), sigma / y])
    np.testing.assert_allclose(*densities, rtol=1e-6)


@pytest.mark.parametrize(
    "chain",
    [
        lambda: pr.DirichletChain("c", max_states=2),
        lambda: pr.LogitChain("c", [X[["u"]], X[["u"]][:5]]),
        lambda: pr.BreakChain("c", 1),
        lambda: pr.DurationChain("c", 2, max_duration=2, pmf=[[0.2, 0.5], [0.1, 0.3]]),
    ],
    ids=["count", "logit", "breaks", "durations"],
)
def test_hamiltons_form_takes_every_chain_with_gaps_and_panels(chain):
    data = [np.where(np.arange(6) == 2, np.nan, Y), Y[:5]]
    with pm.Model() as model:
        with pytest.warns(UserWarning, match="cannot sum a gap out"):
            pr.SwitchingRegression(
                "y", chain(), lags=1, form="mean", tails="student", observed=data
            )
        step = pr.SplitMerge if find_groups(model)[0].has_unknown_count else pr.RegimeGibbs
        [worker] = step(compile_kwargs={"mode": NUMPY_MODE}).workers
    point = model.initial_point()
    worker.load(point, np.random.default_rng(0))
    worker.draw(point, 2)
    found = worker.engine.shared.likelihood() - worker.engine.shared.log_ending()
    assert found == pytest.approx(observed_logp(model, point))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "lags", "switching"),
    [
        ([], 0, ["mean"]),
        ([], 1, ["mean", "lags"]),
        ([], 1, ["sigma"]),
        (["output_gap", "inflation"], 1, ["mean", "lags", "output_gap", "inflation"]),
    ],
    ids=str,
)
def test_the_funds_rate_agrees_with_statsmodels(columns, lags, switching):
    """Not with a switching intercept and a shared lag, whose likelihood has three like maxima."""
    data = FUNDS.reset_index(drop=True)
    y, X = data["fedfunds"], data[columns] if columns else None
    exog = data[columns].assign(**{"lag": y.shift()} if lags else {}).dropna()
    is_level = "mean" in switching
    options = {"switching_trend": is_level, "switching_exog": is_level}
    options |= {"exog": exog if lags else None, "switching_variance": not is_level}
    result = sm.tsa.MarkovRegression(y[exog.index], 2, **options).fit()
    with pm.Model():
        chain = pr.DirichletChain("c", 2)
        pr.SwitchingRegression("y", chain, X, lags=lags, switching=switching, observed=y)
        fit = sample(1000)
    found = np.r_[stack(fit, ["y_coef"]).mean((0, 1)), (stack(fit, ["y_sigma"]) ** 2).mean((0, 1))]

    def z_scores(order):
        terms = ["const", *(f"x{i + 1}" for i in range(exog.shape[1]))]
        wanted = [(x, k) for k in order for x in terms] + [("sigma2", k) for k in order]
        names = [next(n for n in (f"{x}[{k}]", x) if n in result.params) for x, k in wanted]
        return (found - result.params[names]) / result.bse[names]

    assert min(abs(z_scores(order)).max() for order in ([0, 1], [1, 0])) < 2


@pytest.mark.slow
def test_hamiltons_block_agrees_with_his_estimates_and_dates_the_recessions():
    with pm.Model():
        chain = pr.DirichletChain("c", 2)
        pr.SwitchingRegression("y", chain, lags=4, form="mean", switching="mean", observed=GROWTH)
        fit = sample(1000)
        chances = pr.state_probabilities(fit).to_pandas()[0]
    draws = stack(fit, ["y_own_coef", "y_shared_coef", "y_shared_sigma", "c_P"])[
        ..., [*range(8), 10]
    ]
    estimates = [-0.3588, 1.1635, 0.0135, -0.0575, -0.2470, -0.2129, 0.7690, 0.7547, 0.9041]
    assert (abs(draws.mean((0, 1)) - estimates) < 2 * draws.std((0, 1))).all()
    peaks = ["1953Q3", "1957Q3", "1960Q2", "1969Q4", "1973Q4", "1980Q1", "1981Q3"]
    troughs = ["1954Q2", "1958Q2", "1961Q1", "1970Q4", "1975Q1", "1980Q3", "1982Q4"]
    spells = [chances[first:last] for first, last in zip(peaks, troughs, strict=True)]
    assert all(spell.max() > 0.5 for spell in spells)
    assert (chances.drop(pd.concat(spells).index) > 0.5).mean() < 0.1


def test_with_student_tails_an_outlier_takes_no_regime():
    flow = pr.datasets.load("nile")["volume"].astype(float)
    flow[1940] = 4000
    with pm.Model():
        pr.SwitchingNormal(
            "y", pr.DirichletChain("c", 2), switching="mean", tails="student", observed=flow
        )
        fit = sample(200, 50)
        path = pr.viterbi(fit).to_pandas()
        regimes = pr.summary(fit).regimes
    assert (path.loc[:1897] == 1).all()
    assert (path.loc[1899:] == 0).all()
    assert regimes["nu"].max() < 6
    assert regimes["sigma"].nunique() == 1


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (r"switching\[1\] must be .*'u'.*not 'w'", lambda: regression(two(), switching=["u", "w"])),
        (r"switching\[0\] must be .*not 'lags'", lambda: normal(two(), switching=["lags"])),
        ("switching is empty", lambda: normal(two(), switching=[])),
        ("tails must be", lambda: normal(two(), tails="t")),
        ("form must be", lambda: regression(two(), form="hamilton")),
        (
            "also a column of X",
            lambda: pr.SwitchingRegression(
                "y", two(), X.rename(columns={"u": "mean"}), switching="mean", observed=Y
            ),
        ),
        (
            "order must be .*not 'mean'",
            lambda: normal(pr.DirichletChain("c", 2, order="mean"), switching="sigma"),
        ),
    ],
)
def test_mistakes_are_named(message, call):
    with pm.Model(), pytest.raises(ValueError, match=message):
        call()
