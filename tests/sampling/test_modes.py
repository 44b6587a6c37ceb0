"""Moves between modes keep the posterior, and every chain finds and weighs the modes itself."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.compiler.record import Program, run
from pymc_regimes.posterior.checking.efficiency import standard_error
from pymc_regimes.sampling.engine import moves
from pymc_regimes.sampling.engine.moves import decide
from pymc_regimes.sampling.modes import jumps
from pymc_regimes.sampling.modes.exploration import Exploration, Plan
from pymc_regimes.sampling.modes.jumps import log_proposal, propose
from pymc_regimes.sampling.modes.search import Search
from pymc_regimes.sampling.modes.tempering import Ladder, tune_ladder
from tests.helpers import sample
from tests.likelihoods.test_mixture import PRIOR as MIXTURE_PRIOR
from tests.mcmc import LIMIT, SIZES, assert_keeps_the_joint_law, stack
from tests.sampling.test_gibbs import PRIOR, largest_rhat

X = np.array([0.5, 1.5, -0.3, 2.0, 1.0])
LINE = {"coef_scale": [1, 0.5], "coef_mean": [0.3, -0.5]}
LIKELIHOODS = {
    "normal": lambda chain, y: pr.SwitchingNormal("y", chain, prior=PRIOR, observed=y),
    "regression": lambda chain, y: pr.SwitchingRegression(
        "y", chain, X, select=True, prior=pr.RegressionPrior((4, 3), **LINE), observed=y
    ),
    "quantile": lambda chain, y: pr.SwitchingQuantile(
        "y", chain, 0.3, X, prior=pr.QuantilePrior((4, 2), **LINE), observed=y
    ),
    "mixture": lambda chain, y: pr.SwitchingMixture(
        "y", chain, 2, X, prior=MIXTURE_PRIOR, observed=y
    ),
}
CHAINS = {
    "regimes": lambda: pr.DirichletChain("c", 2, concentration=np.eye(2) + 1),
    "uneven": lambda: pr.DirichletChain("c", 2, concentration=[[2, 1], [0.7, 3]]),
    "logit": lambda: pr.LogitChain("c", X, scale=1.0),
    "breaks": lambda: pr.BreakChain("c", 2, stay=(2.0, 0.5)),
}


def small(chain, likelihood):
    with pm.Model() as model:
        LIKELIHOODS[likelihood](CHAINS[chain](), X - 1)
        step = pr.RegimeGibbs(sweeps=1)
    [worker] = step.workers
    worker.load(model.initial_point(), np.random.default_rng(0))
    return model, step, worker


def jumping(chain, likelihood):
    """Make a step in which jumps do most of the moving: twenty for each sweep."""
    model, step, worker = small(chain, likelihood)
    engine = worker.engine
    with pytest.MonkeyPatch.context() as patch:  # keep the jumps, however few are accepted
        patch.setattr(Exploration, "_never_jumps", lambda _: False)
        plan = Exploration(engine, [Exploration(engine).trace]).plan
    assert plan.modes
    measure = Program([(moves.measure, engine.shared)])
    program = engine.sweep() + measure + plan.jumps(engine, 20)
    worker.programs.run = lambda _: program()
    return model, step


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    "pair",
    ["regimes normal", "uneven quantile", "logit regression", "breaks normal", "regimes mixture"],
)
def test_jumps_keep_the_joint_law(pair, size):
    model, step = jumping(*pair.split())
    assert_keeps_the_joint_law(model, [step], size, is_label_free=True)


@kernel
def jump_without_the_proposals_density(mixture):
    for _ in range(mixture.n_tries):
        saved, before = mixture.shared.values.copy(), run(mixture.shared.prior)
        is_valid = propose(mixture, 0) and log_proposal(mixture) > -np.inf
        decide(mixture.shared, saved, run(mixture.shared.prior) - before if is_valid else -np.inf)


def test_the_joint_test_fails_without_the_proposals_density(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jumps, "jump", jump_without_the_proposals_density)
        model, step = jumping("regimes", "normal")
    with pytest.raises(AssertionError):
        assert_keeps_the_joint_law(model, [step], 2500, is_label_free=True)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("likelihood", ["normal", "regression"])
def test_redrawn_partitions_keep_the_joint_law(likelihood, size):
    model, step, worker = small("breaks", likelihood)
    worker.follow(Plan(is_collapsed=True))
    assert_keeps_the_joint_law(model, [step], size)


def test_partitions_among_random_candidates_have_the_exact_law():
    half, shape, rate = np.random.default_rng(0).normal(np.repeat([0, 2], [40, 20])), 3.0, 2.0
    y = np.r_[half, half[::-1]]
    with pm.Model() as model:
        prior = pr.RegressionPrior((shape, rate), coef_scale=1.0)
        pr.SwitchingRegression("y", pr.BreakChain("c", 1, stay=(9, 1)), prior=prior, observed=y)
        [worker] = pr.RegimeGibbs().workers
    engine = worker.engine
    engine.load(
        model.initial_point() | {"c_stay_logodds__": special.logit([0.98])},
        np.random.default_rng(0),
    )
    sweep, dates = engine.sweep(engine.emissions, is_collapsed=True), []
    for _ in range(4000):
        sweep.run(1)
        dates.append((engine.paths == 0).sum())

    def evidence(x):
        return stats.multivariate_t.logpdf(
            x, shape=rate / shape * (np.eye(x.size) + 1), df=2 * shape
        )

    exact = special.softmax(
        [evidence(y[:t]) + evidence(y[t:]) + t * np.log(0.98) for t in range(1, 120)]
    )
    cuts = np.array([20, 39, 60, 80])
    is_by = (np.array(dates)[None, :, None] <= cuts) * 1.0
    assert 0.02 < exact[60:].sum() < 0.98  # both of the real changes are likely
    expected = exact.cumsum()[cuts - 1]
    least = np.sqrt(expected * (1 - expected) / len(dates))  # for a date too rare to be drawn
    error = np.maximum(standard_error(is_by), least)
    assert (abs(is_by.mean((0, 1)) - expected) < LIMIT * error).all()


@pytest.mark.parametrize(
    "pair", ["breaks normal", "breaks regression", "uneven quantile", "uneven mixture"]
)
def test_a_tempered_sweep_matches_the_prior_weighted_by_the_tempered_likelihood(pair):
    model, _, worker = small(*pair.split())
    engine, names = worker.engine, [rv.name for rv in model.free_RVs]
    engine.power[()] = 0.4
    prior, rows, log_weights = pm.draw(model.free_RVs, 8000, random_seed=0, mode=NUMPY_MODE), [], []
    for values in zip(*prior, strict=True):
        point, named = {}, dict(zip(names, values, strict=True))
        for block, codec in engine.codecs.items():
            own = {role: named[name] for role, name in block.variables.items()}
            codec.write({k: special.logit(v) if k == "stay" else v for k, v in own.items()}, point)
        engine.load(point, engine.randomness.generator)
        rows.append(engine.collect(Program(), 1))
        engine.power[()] = 1e-300  # what is left is the probability of the ending
        log_weights.append(rows[-1].likelihood[0] - engine.shared.likelihood())
        engine.power[()] = 0.4
    weights, features = special.softmax(log_weights), np.array([x.features.ravel() for x in rows])
    cuts = np.median(features, 0)
    expected = weights @ (features > cuts)
    error = np.sqrt(weights**2 @ ((features > cuts) - expected) ** 2)
    found = (
        engine.collect(engine.sweep(is_collapsed=True), 8000).features.reshape(1, 8000, -1) > cuts
    ) * 1.0
    assert (
        abs(found.mean((0, 1)) - expected) <= LIMIT * np.hypot(error, standard_error(found))
    ).all()


@pytest.mark.parametrize("size", SIZES)
def test_tempering_keeps_the_joint_law(size):
    model, step, worker = small("uneven", "normal")
    engine, powers = worker.engine, np.array([1, 0.4, 0.1])
    ladder = Ladder(powers, np.tile(engine.state.values, (3, 1)), np.zeros(2))
    sweep, trade = engine.sweep(), ladder.program(engine)

    def heat_afresh_and_trade(_):
        cold = engine.state.values.copy()
        for rung in (1, 2):  # the data are new, so the replicas must forget the old
            engine.state.values[:], engine.power[()] = ladder.replicas[rung], powers[rung]
            sweep.run(25)
            ladder.replicas[rung] = engine.state.values
        engine.state.values[:] = cold
        return trade() + trade()

    worker.programs.run = heat_afresh_and_trade
    assert_keeps_the_joint_law(model, [step], size)


HALF = np.random.default_rng(0).normal(np.repeat([-6, 0, -6, 0], [40, 20, 40, 20]), 1)
#: Its own negative read backwards, so the middle level is as likely to join either neighbour.
MIRRORED = np.r_[HALF, -HALF[::-1]]


def assert_even(is_first):
    shares = is_first[..., None] * 1.0
    for chain in shares[:, None]:
        assert abs(chain.mean() - 0.5) < min(LIMIT * standard_error(chain)[0], 0.15)


@pytest.mark.parametrize(
    "kind",
    [
        "normal",
        "breaks",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("lags", "logit", "median")),
    ],
)
def test_every_chain_weighs_mirrored_modes_equally(kind):
    both, Z = [HALF, -HALF], np.cos(np.arange(120.0))
    with pm.Model():
        regimes = {"breaks": lambda: pr.BreakChain("c", 1), "logit": lambda: pr.LogitChain("c", Z)}
        chain = regimes.get(kind, lambda: pr.DirichletChain("c", 2))()
        if kind == "median":
            pr.SwitchingQuantile("y", chain, 0.5, observed=MIRRORED)
        elif kind == "lags":
            pr.SwitchingRegression("y", chain, lags=1, observed=both)
        else:
            steps = np.r_[HALF[:60], -HALF[59::-1]]
            pr.SwitchingNormal(
                "y", chain, observed={"logit": both, "breaks": steps}.get(kind, MIRRORED)
            )
        posterior = sample(1000, tune=50, chains=4).posterior
    levels = posterior["y_mu"] if "y_mu" in posterior else posterior["y_coef"][..., 0]
    assert_even(levels.to_numpy().sum(-1) > 0)


def test_tempering_alone_weighs_mirrored_modes_equally():
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=MIRRORED)
        [worker] = pr.RegimeGibbs().workers
    engine = worker.engine
    engine.sweep().run(100)
    plain = engine.collect(engine.sweep(), 2000).features[:, 0].sum(-1) > 0
    ladder = tune_ladder(engine, [engine.state.values.copy()])
    tempered = engine.collect(ladder.program(engine) + engine.sweep(), 2000, 10)
    assert plain.mean() in (0, 1)
    assert_even(tempered.features[None, :, 0].sum(-1) > 0)


def test_each_chain_makes_its_own_plan_and_keeps_it_after_tuning():
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=MIRRORED)
        step, seen = pr.RegimeGibbs(), {}
        pilot = step.workers[0].plan.modes[0].mean

        def note(draw, **_):
            if not draw.tuning:
                plan = step.workers[0].plan
                seen.setdefault(draw.chain, set()).add((*plan.modes[0].mean, *step.n_sweeps))

        sample(200, tune=100, step=step, callback=note)
    [first], [second] = seen.values()
    assert len({first[:-1], second[:-1], tuple(pilot)}) == 3


@pytest.mark.parametrize("n_blind", [3, 100])  # every such chain makes three searches
def test_a_chain_that_misses_a_mode_of_the_pilot_looks_again_and_then_borrows(n_blind, monkeypatch):
    with pm.Model() as model:
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=MIRRORED)
        [worker] = pr.RegimeGibbs().workers
    search, is_blind = Search.runs_from, iter([True] * n_blind)

    def unlucky(self, *arguments):
        runs = search(self, *arguments)
        return [x for x in runs if x.typical[0][0].sum() > 0] if next(is_blind, False) else runs

    monkeypatch.setattr(Search, "runs_from", unlucky)
    worker.load(model.initial_point(), np.random.default_rng(0))
    found = worker.explore()
    own, used = ({x.typical[0][0].sum() > 0 for x in runs} for runs in (found.runs, found.heavy))
    assert (False in own) == (n_blind == 3)
    assert used == {False, True}


def test_runs_that_differ_only_in_what_drives_the_moves_are_distinct():
    rng = np.random.default_rng(0)
    with pm.Model():
        chain = pr.LogitChain("c", rng.normal(size=(MIRRORED.size, 2)), select=True)
        pr.SwitchingNormal("y", chain, observed=MIRRORED)
        engine = pr.RegimeGibbs().workers[0].engine
    search, draws = Search(engine), engine.collect(engine.sweep(), 40)
    runs = [draws[np.arange(40)] for _ in range(3)]
    for trace, flags in zip(runs, [[1, 0], [1, 0], [0, 1]], strict=True):
        for row in trace.values:
            engine.state.values[:] = row
            engine.state.views[engine.chain]["included"][:] = flags
            row[:] = engine.state.values
    assert [len(search.missed([x], runs[:1])) for x in runs[1:]] == [0, 1]


def test_one_plain_mode_gets_no_extra_work():
    y = np.random.default_rng(0).normal(np.tile(np.repeat([0, 5], 30), 4))
    with pm.Model():
        pr.SwitchingNormal("y", pr.DirichletChain("c", 2), observed=y)
        step = pr.RegimeGibbs()
        fit = sample(300, tune=100, step=step)
    assert step.workers[0].plan.modes == []
    assert largest_rhat(fit) < 1.02
    assert stack(fit, ["y_mu"]).mean((0, 1)) == pytest.approx([0, 5], abs=0.2)
