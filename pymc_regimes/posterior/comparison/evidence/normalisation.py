"""Whether a model's prior has a mass of one, and what it has instead."""

from math import lgamma

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform

from pymc_regimes._compat import MISNORMALISED
from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import NUMPY_MODE, distributions_within, log_terms, parents
from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.builder import BlockRV
from pymc_regimes.blocks.contract import Values

_UNNORMALISED = (pm.Flat, pm.HalfFlat, pm.ICAR, pm.CAR, *MISNORMALISED)
_FIRST_DRAWS, _MOST_DRAWS, _ENOUGH_HITS, _FEWEST_HITS = 500, 100_000, 10_000, 25


def require_normalised(model: pm.Model) -> None:
    """Refuse a model whose density lacks a constant that nothing can supply."""
    if model.potentials:
        raise ValueError(
            f"The potential {model.potentials[0].name!r} may leave the prior or the likelihood "
            "with any mass, so the evidence would be off by an unknown amount. Write it as a "
            "distribution, or as an ordered transform if it orders the regimes."
        )
    for rv in model.basic_RVs:
        for x in distributions_within(model, rv):
            if isinstance(x.owner.op, _UNNORMALISED):
                raise ValueError(
                    f"PyMC's density of {x.owner.op._print_name[0]}, in {rv.name!r}, does not "
                    "integrate to one, so the model has no evidence. Give it another, proper prior."
                )


def is_reachable(model: pm.Model, rv: Tensor) -> Tensor:
    """Tell whether a variable has a value that its transform allows."""
    transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
    back = transform.backward(transform.forward(rv, *inputs), *inputs)
    return pt.isclose(back, rv, 1e-6, 1e-9).all()


def restricted_variables(model: pm.Model) -> list[Tensor]:
    """List the variables whose transform may cut part of their prior off, as ordering does."""
    return [
        rv
        for rv in model.free_RVs
        if not isinstance(rv.owner.op, BlockRV)
        and (transform := model.rvs_to_transforms[rv]) is not None
        and (
            isinstance(transform, IntervalTransform)
            or type(transform) is not type(_default_transform(rv.owner.op, rv))
        )
    ]


class _Restriction:
    """Draws from the prior as if it had no transforms, and sees which draws they allow."""

    def __init__(self, model: pm.Model, variables: list[Tensor], rng: Generator) -> None:
        self.model, self.variables = model, variables
        self._allows = Evaluator(model, [is_reachable(model, rv) for rv in variables])
        needed = {*variables, *parents(model, [x for rv in variables for x in rv.owner.inputs])}
        self._drawn = [rv for rv in model.free_RVs if rv in needed]
        seed = int(rng.integers(2**30))
        self._draw = pm.compile([], self._drawn, random_seed=seed, mode=NUMPY_MODE)

    def draw(self, n_draws: int) -> Values:
        columns = zip(*(self._draw() for _ in range(n_draws)), strict=True)
        return {rv.name: np.array(x) for rv, x in zip(self._drawn, columns, strict=True)}

    def allows(self, points: Values) -> np.ndarray:
        """Variable by draw."""
        return np.array(self._allows.over(points))

    def exact_log_mass(self, i: int, points: Values) -> float | None:
        """Give what a variable's transform leaves, if that is all, or one of equal orders."""
        rv, values = self.variables[i], points[self.variables[i].name]
        if self.allows(points)[i].all():
            return 0.0
        density = Evaluator(self.model, [log_terms(self.model)[rv].sum()]).over
        for in_order in (np.sort(values), -np.sort(-values)) if rv.ndim else ():
            moved = points | {rv.name: in_order}
            if self.allows(moved)[i].all() and np.allclose(density(points), density(moved)):
                return -lgamma(values.shape[-1] + 1) * values[0, ..., 0].size
        return None


def log_prior_mass(model: pm.Model, rng: Generator) -> tuple[float, float]:
    """Give the log of the prior's mass within its transforms, and the standard error of that."""
    if not (variables := restricted_variables(model)):
        return 0.0, 0.0
    names, prior = [rv.name for rv in variables], _Restriction(model, variables, rng)
    try:
        points = prior.draw(_FIRST_DRAWS)
    except NotImplementedError as error:
        raise ValueError(
            f"The transforms of {names} may cut their priors short, and by how much cannot be "
            "found without drawing from those. Give them a way to draw, or their default transform."
        ) from error
    exact = [prior.exact_log_mass(i, points) for i in range(len(variables))]
    if None not in exact:
        return float(sum(filter(None, exact))), 0.0
    n_hits = n_draws = 0
    while n_hits < _ENOUGH_HITS and n_draws < _MOST_DRAWS:
        n_hits += int(prior.allows(prior.draw(_ENOUGH_HITS)).all(0).sum())
        n_draws += _ENOUGH_HITS
    if n_hits < _FEWEST_HITS:
        raise ValueError(
            f"The transforms of {names} allow only {n_hits} of {n_draws:,} draws from the prior, "
            "too few to normalise it. Give priors that agree with the transforms."
        )
    return float(np.log(n_hits / n_draws)), float(np.sqrt(1 / n_hits - 1 / n_draws))
