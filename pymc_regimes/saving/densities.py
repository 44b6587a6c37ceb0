"""Telling whether a model is the one that was fitted, by its log densities at a few draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes._compat import get_group
from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import log_terms
from pymc_regimes._typing import Floats, InferenceData, Ints, Tensor
from pymc_regimes.blocks.contract import Values
from pymc_regimes.posterior.fit.draws import Draws, Posterior

_N_DRAWS = 5
_TOLERANCE = 1e-7  # data that have been through a CSV file keep ten digits


def _some_draws(posterior: Posterior) -> tuple[Draws, Ints]:
    model = posterior.model
    draws = posterior.draws(model.observed_RVs[0], model.free_RVs)
    rows = np.unique(np.linspace(0, len(draws) - 1, _N_DRAWS).astype(np.int64))
    return draws.chosen(rows), rows


def _at(model: pm.Model, tensors: list[Tensor], points: Values) -> list[Floats]:
    evaluate, n_points = Evaluator(model, tensors), max(map(len, points.values()), default=1)
    each = [evaluate({name: x[i, ...] for name, x in points.items()}) for i in range(n_points)]
    return [np.array(x, np.float64) for x in zip(*each, strict=True)]


def _densities(model: pm.Model, points: Values) -> Values:
    terms = {x.name: term for x, term in log_terms(model).items()}
    terms |= {x.name: x for x in model.potentials}
    return dict(zip(terms, _at(model, [x.sum() for x in terms.values()], points), strict=True))


def _are_close(first: Floats, second: Floats, *, up_to_a_constant: bool = False) -> bool:
    is_finite = np.isfinite(first)
    if first.shape != second.shape or (is_finite != np.isfinite(second)).any():
        return False
    gaps = first[is_finite] - second[is_finite]
    gaps = gaps - gaps[:1] if up_to_a_constant else gaps
    return bool((abs(gaps) <= _TOLERANCE * (100 + abs(first[is_finite]))).all())


def take_densities(posterior: Posterior) -> dict[str, Any]:
    """Give some draws, and each variable's log density there."""
    points = _some_draws(posterior)[0].values
    return {"pymc": pm.__version__, "points": points, "terms": _densities(posterior.model, points)}


def first_difference(model: pm.Model, taken: dict[str, Any]) -> str | None:
    """Say how a model differs from that of `take_densities`, if it does."""
    expected, names = taken["terms"], {x.name for x in (*model.basic_RVs, *model.potentials)}
    for name in sorted(names ^ expected.keys()):
        return f"it {'has' if name in names else 'lacks'} the variable {name!r}"
    for name, found in _densities(model, taken["points"]).items():
        # Now and then PyMC corrects the constant of a density.
        if not _are_close(found, expected[name], up_to_a_constant=taken["pymc"] != pm.__version__):
            part = "prior" if model[name] in model.free_RVs else "log density"
            return f"the {part} of {name!r} is another"
    return None


def _log_jacobian(model: pm.Model, rv: Tensor) -> Tensor:
    transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
    return transform.log_jac_det(transform.forward(rv, *inputs), *inputs).sum()


def doubts(idata: InferenceData, posterior: Posterior) -> Iterator[str]:
    """Say what does not suit the model in a fit that was saved without its densities."""
    model, (draws, rows) = posterior.model, _some_draws(posterior)
    if posterior.n_regimes:  # it has lost the slots that were not in use
        return
    derived = [x for x in model.deterministics if x.name in posterior.dataset]
    for x, found in zip(derived, _at(model, derived, draws.values), strict=True):
        held = posterior.by_chain(x.name)
        if not _are_close(found, held.reshape(-1, *held.shape[2:])[rows].astype(np.float64)):
            yield f"its draws of {x.name!r} do not follow from the others"
    statistics = get_group(idata, "sample_stats") or {}
    for name in ("lp", "logp"):
        if name in statistics and set(statistics[name].dims) == {"chain", "draw"}:
            changed = [x for x in model.free_RVs if model.rvs_to_transforms[x] is not None]
            jacobians = _at(model, [_log_jacobian(model, x) for x in changed], draws.values)
            found = np.sum([*_densities(model, draws.values).values(), *jacobians], 0)
            held = statistics[name].transpose("chain", "draw").to_numpy().ravel()[rows]
            if not _are_close(found, held, up_to_a_constant=True):
                yield "the log density that its sampler recorded is not this model's"
