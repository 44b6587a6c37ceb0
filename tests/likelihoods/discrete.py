"""Checks that the families of counts and of symbols share."""

import numpy as np
import pytensor
import pytest

import pymc_regimes as pr
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.moves import log_density
from pymc_regimes.sampling.steps.discovery import find_groups

P, START = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.6, 0.4])
Z = np.cos(np.arange(61.0))
#: Every kind of chain, for 60 steps with one change.
CHAINS = {
    "dirichlet": lambda: pr.DirichletChain("c", 2),
    "unknown count": lambda: pr.DirichletChain("c", max_states=2),
    "logit": lambda: pr.LogitChain("c", Z[:60]),
    "breaks": lambda: pr.BreakChain("c", 1),
    "unknown breaks": lambda: pr.BreakChain("c", max_breaks=2),
    "duration": lambda: pr.DurationChain("c", 2, max_duration=3, pmf=[[0.02] * 3] * 2),
    "matrix": lambda: [[0.95, 0.05], [0.05, 0.95]],
}


@pytest.fixture(autouse=True)
def quick_graphs(request):
    """Spare the quick tests PyTensor's compilers; the slow ones run as a user's fit does."""
    flags = {} if request.node.get_closest_marker("slow") else {"cxx": "", "mode": NUMPY_MODE}
    with pytensor.config.change_flags(**flags):
        yield


def engine_of(model, seed=0):
    """Give a model's engine, loaded with the initial point, and that point."""
    point = model.initial_point()
    engine = Engine(model, *find_groups(model), [None], point)
    engine.load(point, np.random.default_rng(seed))
    return engine, point


def assert_keeps_the_contract(model):
    """The kernels' density is the model's, a power scales it, and renumbering keeps it."""
    engine, point = engine_of(model)
    engine.sweep().run(3)
    engine.store(point)
    expected = model.compile_logp(jacobian=False, mode=NUMPY_MODE)(point)
    assert log_density(engine.shared) == pytest.approx(expected, rel=1e-9)
    engine.renumber(np.array([2, 0, 1]))
    assert log_density(engine.shared) == pytest.approx(expected, rel=1e-9)
    table = engine.records[engine.emissions[0]].table
    whole, engine.power[()] = table.copy(), 0.3
    engine.tabulate()
    np.testing.assert_allclose(table, 0.3 * whole)


def segment_evidence(model, cuts, power=1.0):
    """Give what the likelihood's kernel makes of the stretches between some cuts."""
    engine, _ = engine_of(model)
    segments, engine.power[()] = engine.records[engine.emissions[0]].segments, power
    segments.cuts[: len(cuts)], segments.n_pieces[()] = cuts, len(cuts) - 1
    engine.program("weigh_segments", engine.emissions)()
    return segments.evidence


def draws_given_a_path(model, path, n_draws, power=1.0):
    """Run the likelihood's update alone from its default values; give the draws by role."""
    engine, _ = engine_of(model)
    [block], engine.paths[:], engine.power[()] = engine.emissions, path, power
    update, values, rows = engine.program("update", [block]), engine.state.views[block], []
    for _ in range(n_draws):
        update()
        rows.append({role: x.copy() for role, x in block.unpack(values, None).items()})
    return {role: np.array([row[role] for row in rows]) for role in values}
