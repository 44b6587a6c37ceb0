"""Telling chains that disagree from chains that only number their regimes differently."""

from dataclasses import dataclass, field, replace
from hashlib import sha1
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_regimes._graph import is_any_ordered, parents
from pymc_regimes._typing import Floats, InferenceData, Ints, Tensor
from pymc_regimes.blocks.contract import Values, slots_in_use
from pymc_regimes.posterior.checking.agreement import FEWEST_DRAWS, Agreement, judge
from pymc_regimes.posterior.fit.draws import (
    DISAGREEMENT,
    Draws,
    get_posterior,
    is_sampled,
    read_variables,
)
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit
from pymc_regimes.posterior.states.alignment import Regimes
from pymc_regimes.posterior.states.moments import probe
from pymc_regimes.posterior.states.renumbering import NotExchangeableError, Renumbering
from pymc_regimes.trellis import Trellis

_PERMUTABLE = "hold each parameter in one variable with an axis of regimes"
_DRAWS_SCREENED = 200
_FITS_REMEMBERED = 4


@dataclass(frozen=True)
class Diagnosis:
    """What the draws behind one likelihood are worth.

    Attributes
    ----------
    judged : the quantities that were compared, by chain and draw
    aligned : the renumbered variables, by draw; empty if they are to stay as they are
    are_own : whether those are the user's own, whose numbers a result per draw must keep
    mislabelled : why results by regime cannot be given the right numbers, if they cannot
    """

    agreement: Agreement
    judged: Values = field(default_factory=dict)
    aligned: Values = field(default_factory=dict)
    are_own: bool = False
    mislabelled: str | None = None


#: By likelihood, and then by a digest of the draws and data, so that no entry can go stale.
_REMEMBERED: WeakKeyDictionary[Tensor, dict[bytes, Diagnosis]] = WeakKeyDictionary()


def _in_use(fit: SeriesFit, values: Values) -> Values:
    """Blank out the entries that merely follow the prior."""
    values, dims_of = dict(values), fit.model.named_vars_to_dims
    blocks = fit.process.structure.blocks if isinstance(fit, Fit) else ()
    for block in blocks:
        names = block.variables if block else {}
        if "included" in names and values.keys() >= set(names.values()):
            own = {role: values[name] for role, name in names.items()}
            for role in block.in_use({role: x[0] for role, x in own.items()}):
                del values[names[role]]
            values[names["included"].removesuffix("included") + "coef"] = block.coefficients(own)
        if (count := block and block.count) and count.variable in values:
            lengths = slots_in_use(blocks, count.regimes(values[count.variable]))
            for name, x in values.items():
                for axis, dim in enumerate(dims_of.get(name, ()), start=1):
                    if dim in lengths and x.size:
                        slots = np.indices(x.shape, sparse=True)
                        x = np.where(slots[axis] < lengths[dim][slots[0]], x, np.median(x[:, :1]))
                values[name] = x
    return values


def _judged(fit: SeriesFit, values: Values) -> Diagnosis:
    shape = fit.draws.shape
    arrays = {name: x.reshape(*shape, *x.shape[1:]) for name, x in _in_use(fit, values).items()}
    return Diagnosis(judge(arrays), arrays)


def _emitted(fit: Fit, orders: Ints | None = None) -> Values:
    """Describe what the regimes emit, whichever variables say so."""

    def read(_: int, trellis: Trellis) -> tuple[Floats, float]:
        return probe(fit, trellis), trellis.one_step().sum()

    found = [tuple(zip(*parts, strict=True)) for parts in fit.each_draw(read)]
    densities = np.array([np.concatenate(probes) for probes, _ in found])
    if orders is not None:
        densities = np.take_along_axis(densities, orders[:, None], 2)
    total = np.array([sum(terms) for _, terms in found])
    return {f"the densities of {fit.name}": densities, f"the likelihood of {fit.name}": total}


def _with_components(found: Diagnosis, regimes: Regimes) -> Diagnosis:
    """Acquit chains that only number the components of a mixture differently."""
    fits = [x.with_draws(x.draws.replaced(found.aligned)) for x in regimes.fits]
    if not any(isinstance(x.owner and x.owner.op, pm.Mixture) for x in fits[0].process.inputs):
        return found
    moves = {
        x.name: fits[0].draws.values[x.name]
        for x in parents(fits[0].model, [fits[0].process.weights])
    }
    other = _judged(fits[0], moves | {k: x for fit in fits for k, x in _emitted(fit).items()})
    return (
        found
        if other.agreement.problem
        else replace(found, agreement=other.agreement, judged=other.judged)
    )


def _unpermuted(raw: Diagnosis, regimes: Regimes) -> Diagnosis:
    """Judge regimes whose variables cannot be permuted by what they emit, and how often."""
    fit, alignment = regimes.fits[0], regimes.align()
    if alignment.is_plain:
        found = raw
        if raw.agreement.problem:
            found = _judged(fit, _emitted(fit, alignment.orders) | {"the shares": alignment.shares})
        advice = (
            "The regimes have different numbers in different draws, so an average by regime "
            f"blurs them. Give them priors that keep them apart, or {_PERMUTABLE}."
        )
        return raw if found.agreement.problem else replace(found, mislabelled=advice)
    if regimes.order is None or (np.diff(regimes.numbered(alignment)) > 0).all(1).mean() > 0.5:
        return raw
    advice = (
        f"The regimes are not in the chain's order={regimes.order!r}, and cannot be renumbered. "
        f"Leave order out, or {_PERMUTABLE}."
    )
    return replace(raw, mislabelled=advice)


def _with_labels(
    raw: Diagnosis, regimes: Regimes, draws: Draws, derived: Values, is_run: bool
) -> Diagnosis:
    """Align the draws where their numbers mean nothing, or where that alone reconciles them."""
    agrees, is_asked = raw.agreement.problem is None, regimes.order is not None
    is_ordered = is_any_ordered(regimes.model, [regimes.model[name] for name in draws.values])
    is_numbered = regimes.come_aligned or (is_ordered and not is_asked)
    is_ours = not is_numbered and (regimes.are_exchangeable_blocks or is_asked)
    if not is_ours or (regimes.may_come_aligned and not is_asked):
        if not is_run or (is_numbered and agrees):
            return raw
        try:
            is_plain = regimes.align(_DRAWS_SCREENED).is_plain
        except ValueError:  # pm.set_data may have left the model fit only for new data
            return raw
        if (is_numbered or agrees) and not is_plain:
            return raw
    try:
        renumbering, first = Renumbering(regimes.fits, draws, None), draws.point(0)
    except NotExchangeableError:
        return _unpermuted(raw, regimes)
    is_free = not is_numbered and (is_asked or renumbering.keeps_prior(first))
    if agrees and not is_free:
        return raw
    alignment = regimes.align()
    orders = regimes.numbered(alignment)
    if not (is_free or regimes.come_aligned):
        orders = renumbering.favoured(first, orders)
    if (np.diff(orders) > 0).all():
        return raw
    aligned = renumbering.apply_to_all(draws, orders, derived)
    found = _judged(regimes.fits[0], aligned)
    if not is_free and (found.agreement.problem or not alignment.is_plain):
        return raw
    return replace(found, aligned=aligned, are_own=not (is_ours or regimes.come_aligned))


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

    # A few draws, or one chain assembled by hand, are parameter values that mean what they say.
    is_run = is_sampled(posterior) and draws.shape[1] >= FEWEST_DRAWS

    settings = (
        draws.shape,
        draws.n_regimes,
        is_run,
        regimes and (regimes.come_aligned, regimes.may_come_aligned),
    )
    digest = sha1(repr(settings).encode())
    data = [
        x.get_value(True) for x in model.data_vars if x in graph and isinstance(x, SharedVariable)
    ]
    for x in (*draws.values.values(), *derived.values(), *data):
        digest.update(np.ascontiguousarray(x).data)
    remembered = _REMEMBERED.setdefault(fit.rv, {})
    if (found := remembered.pop(digest.digest(), None)) is None:
        found = _judged(fit, draws.values | derived)
        if regimes and (is_complete or len(rvs) == 1):
            if not regimes.is_pinned:
                found = _with_labels(found, regimes, draws, derived, is_run)
            if found.agreement.problem and not regimes.come_aligned:
                found = _with_components(found, regimes)
    remembered[digest.digest()] = found
    if len(remembered) > _FITS_REMEMBERED:
        del remembered[next(iter(remembered))]
    problem = found.agreement.problem or posterior.attrs.get(DISAGREEMENT)
    return replace(found, agreement=replace(found.agreement, problem=problem))
