"""Telling chains that disagree from chains that only number their regimes differently."""

from dataclasses import dataclass, field, replace
from hashlib import sha1
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Ordered
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_regimes._typing import InferenceData, Tensor
from pymc_regimes.blocks.contract import Values
from pymc_regimes.posterior.checking.agreement import FEWEST_DRAWS, Agreement, judge
from pymc_regimes.posterior.draws import DISAGREEMENT, Draws, get_posterior, read_variables
from pymc_regimes.posterior.regime_fit import Fit
from pymc_regimes.posterior.series_fit import SeriesFit
from pymc_regimes.posterior.states.alignment import Alignment, Regimes
from pymc_regimes.posterior.states.moments import coefficients_in_use, regime_moments
from pymc_regimes.posterior.states.renumbering import NotExchangeableError, Renumbering

UNALIGNED_REMEDY = (
    "Give the regimes priors that keep them apart, or hold each parameter in one variable with an "
    "axis of regimes, which pr.relabel can permute."
)
_DRAWS_SCREENED = 200
_FITS_REMEMBERED = 4


@dataclass(frozen=True)
class Diagnosis:
    """What the draws behind one likelihood are worth.

    Attributes
    ----------
    judged : the quantities that were compared, by chain and draw
    aligned : the renumbered variables, by draw; empty if they are to stay as they are
    has_switched : whether labels switch among the user's own variables in ``idata``
    """

    agreement: Agreement
    judged: Values = field(default_factory=dict)
    aligned: Values = field(default_factory=dict)
    has_switched: bool = False


#: By likelihood, and then by a digest of the draws and data, so that no entry can go stale.
_REMEMBERED: WeakKeyDictionary[Tensor, dict[bytes, Diagnosis]] = WeakKeyDictionary()


def _in_use(fit: SeriesFit, values: Values) -> Values:
    """Blank out the entries that merely follow the prior."""
    values, dims_of = dict(values), fit.model.named_vars_to_dims
    for block in fit.process.structure.blocks if isinstance(fit, Fit) else ():
        names = block.variables if block else {}
        if names.get("included") in values and names.get("slab") in values:
            coef = coefficients_in_use(block, values)
            del values[names["slab"]]
            values[names["slab"].removesuffix("slab") + "coef"] = coef
        if (counts := values.get(names.get("n_states", ""))) is not None:
            for name, x in values.items():
                for axis, dim in enumerate(dims_of.get(name, ()), start=1):
                    if dim in dims_of[names["weights"]]:
                        slots = np.indices(x.shape, sparse=True)
                        x = np.where(slots[axis] < counts[slots[0]], x, np.median(x[:, :1]))
                values[name] = x
    return values


def _judged(fit: SeriesFit, values: Values) -> Diagnosis:
    shape = fit.draws.shape
    arrays = {name: x.reshape(*shape, *x.shape[1:]) for name, x in _in_use(fit, values).items()}
    return Diagnosis(judge(arrays), arrays)


def _is_ordered(model: pm.Model, draws: Draws) -> bool:
    transforms = [model.rvs_to_transforms[model[name]] for name in draws.values]
    parts = (y for x in transforms for y in getattr(x, "transform_list", [x]))
    return any(isinstance(x, Ordered) for x in parts)


def _by_laws(fit: Fit, regimes: Regimes, alignment: Alignment) -> Diagnosis:
    """Judge regimes whose variables cannot be permuted by what they emit, and how often."""
    orders = alignment.orders[..., None]
    means, sds = (np.take_along_axis(x, orders, 1) for x in regime_moments(regimes.fits[0]))
    found = {"means": means, "sigmas": sds, "shares": alignment.shares}
    return _judged(fit, {f"the regimes' {name}": x for name, x in found.items()})


def _with_labels(fit: Fit, regimes: Regimes, draws: Draws, derived: Values) -> Diagnosis:
    """Align the draws where their numbers mean nothing, or where that alone reconciles them."""
    raw = _judged(fit, draws.values | derived)
    agrees = raw.agreement.problem is None
    is_numbered = regimes.come_aligned or _is_ordered(fit.model, draws)
    is_ours = not is_numbered and (regimes.are_exchangeable_blocks or regimes.order is not None)
    if not is_ours:
        if draws.shape[1] < FEWEST_DRAWS or (is_numbered and agrees):
            return raw
        if (is_numbered or agrees) and not regimes.align(_DRAWS_SCREENED).is_plain:
            return raw
    try:
        renumbering = Renumbering(regimes.fits, draws, None)
    except NotExchangeableError:
        if agrees or not (alignment := regimes.align()).is_plain:
            return raw
        found = _by_laws(fit, regimes, alignment)
        return raw if found.agreement.problem else replace(found, has_switched=True)
    is_free = is_ours or (not is_numbered and renumbering.keeps_prior(draws.point(0)))
    if agrees and not is_free:
        return raw
    alignment = regimes.align()
    orders = regimes.numbered(alignment)
    if (np.diff(orders) > 0).all():
        return raw
    aligned = renumbering.apply_to_all(draws, orders, derived)
    found = _judged(fit, aligned)
    if not is_free and (found.agreement.problem or not alignment.is_plain):
        return raw
    return replace(found, aligned=aligned, has_switched=not (is_ours or regimes.come_aligned))


def diagnose(idata: InferenceData | None, fit: SeriesFit) -> Diagnosis:
    """Judge the draws of all that a likelihood depends on, with its regimes aligned."""
    if idata is None or not fit.draws.values:
        return Diagnosis(Agreement({}))
    model, posterior = fit.model, get_posterior(idata)
    regimes = Regimes(idata, model, fit.rv) if isinstance(fit, Fit) and fit.n_regimes > 1 else None
    rvs = regimes.rvs if regimes else [fit.rv]
    graph = set(ancestors([*rvs, *(model.rvs_to_values[rv] for rv in rvs)]))
    variables = [x for x in model.unobserved_RVs if x in graph]
    draws, derived = read_variables(idata, model, fit.rv, variables)
    is_complete = all(x.name in draws.values for x in model.free_RVs if x in graph)

    digest = sha1(repr((draws.shape, draws.n_regimes, regimes and regimes.come_aligned)).encode())
    data = [
        x.get_value(True) for x in model.data_vars if x in graph and isinstance(x, SharedVariable)
    ]
    for x in (*draws.values.values(), *derived.values(), *data):
        digest.update(np.ascontiguousarray(x))
    remembered = _REMEMBERED.setdefault(fit.rv, {})
    if (found := remembered.pop(digest.digest(), None)) is None:
        if regimes and not regimes.is_pinned and (is_complete or len(rvs) == 1):
            assert isinstance(fit, Fit)
            found = _with_labels(fit, regimes, draws, derived)
        else:
            found = _judged(fit, draws.values | derived)
    remembered[digest.digest()] = found
    if len(remembered) > _FITS_REMEMBERED:
        del remembered[next(iter(remembered))]
    problem = found.agreement.problem or posterior.attrs.get(DISAGREEMENT)
    return replace(found, agreement=replace(found.agreement, problem=problem))
