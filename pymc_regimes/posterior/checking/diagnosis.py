"""Telling chains that disagree from chains that only number their regimes differently."""

from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_regimes._graph import is_any_ordered, parents
from pymc_regimes._typing import Floats, Ints
from pymc_regimes.blocks.contract import Values, slots_in_use
from pymc_regimes.posterior.checking.agreement import FEWEST_DRAWS, Agreement, judge
from pymc_regimes.posterior.fit.cache import cached, digest
from pymc_regimes.posterior.fit.draws import DISAGREEMENT, Draws, Posterior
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
    renumbers_users_own : whether those are the user's, whose numbers a result per draw must keep
    mislabelled : why results by regime cannot be given the right numbers, if they cannot
    """

    agreement: Agreement
    judged: Values = field(default_factory=dict)
    aligned: Values = field(default_factory=dict)
    renumbers_users_own: bool = False
    mislabelled: str | None = None


def diagnose(posterior: Posterior, fit: SeriesFit) -> Diagnosis:
    """Judge the draws of all that a likelihood depends on, with its regimes aligned."""
    if not fit.draws.values:
        return Diagnosis(Agreement({}))
    model = fit.model
    regimes = Regimes(posterior, fit.rv) if isinstance(fit, Fit) and fit.n_regimes > 1 else None
    rvs = regimes.rvs if regimes else [fit.rv]
    graph = set(ancestors([*rvs, *(model.rvs_to_values[rv] for rv in rvs)]))
    draws, derived = posterior.held(fit.rv, [x for x in model.unobserved_RVs if x in graph])
    is_complete = all(x.name in draws.values for x in model.free_RVs if x in graph)
    # A few draws, or one chain assembled by hand, are parameter values that mean what they say.
    is_run = posterior.is_sampled and draws.shape[1] >= FEWEST_DRAWS

    def compute() -> Diagnosis:
        found = _judged(fit, draws.values | derived)
        if regimes and (is_complete or len(rvs) == 1):
            if not regimes.is_pinned:
                found = _with_aligned_regimes(found, regimes, draws, derived, is_run)
            if found.agreement.problem and not regimes.come_aligned:
                found = _ignoring_component_order(found, regimes)
        return found

    data = [x for x in model.data_vars if x in graph and isinstance(x, SharedVariable)]
    arrays = [*draws.values.values(), *derived.values(), *(x.get_value(True) for x in data)]
    origin = regimes and (regimes.come_aligned, regimes.may_come_aligned)
    key = digest(arrays, draws.shape, draws.n_regimes, is_run, origin)
    found = cached(model, f"diagnosis of {fit.name}", key, compute, _FITS_REMEMBERED)
    problem = found.agreement.problem or posterior.dataset.attrs.get(DISAGREEMENT)
    return replace(found, agreement=replace(found.agreement, problem=problem))


def _in_use(fit: Fit, values: Values) -> Values:
    """Blank out the entries that merely follow the prior."""
    values, blocks = dict(values), fit.structure.blocks
    for block in filter(None, blocks):
        if block.selection and values.keys() >= set(block.variables.values()):
            own = {role: values[name] for role, name in block.variables.items()}
            for role in block.in_use({role: x[0] for role, x in own.items()}):
                del values[block.variables[role]]
            values[block.selection.coefficients] = block.coefficients(own)
        if block.count and block.count.variable in values:
            lengths = slots_in_use(blocks, block.count.regimes(values[block.count.variable]))
            for name, x in values.items():
                for axis, dim in enumerate(fit.model.named_vars_to_dims.get(name, ()), start=1):
                    if dim in lengths and x.size:
                        slots = np.indices(x.shape, sparse=True)
                        x = np.where(slots[axis] < lengths[dim][slots[0]], x, np.median(x[:, :1]))
                values[name] = x
    return values


def _judged(fit: SeriesFit, values: Values) -> Diagnosis:
    values = _in_use(fit, values) if isinstance(fit, Fit) else values
    arrays = {name: x.reshape(*fit.draws.shape, *x.shape[1:]) for name, x in values.items()}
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


def _ignoring_component_order(found: Diagnosis, regimes: Regimes) -> Diagnosis:
    """Let chains agree if they only number the components of a mixture differently."""
    first, *_ = fits = [x.with_values(found.aligned) for x in regimes.fits]
    if not any(isinstance(x.owner and x.owner.op, pm.Mixture) for x in first.process.inputs):
        return found
    moves = parents(first.model, [first.process.weights])
    values = {x.name: first.draws.values[x.name] for x in moves}
    other = _judged(first, values | {name: x for fit in fits for name, x in _emitted(fit).items()})
    if other.agreement.problem:
        return found
    return replace(found, agreement=other.agreement, judged=other.judged)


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


def _with_aligned_regimes(
    raw: Diagnosis, regimes: Regimes, draws: Draws, derived: Values, is_run: bool
) -> Diagnosis:
    """Align the draws where their numbers mean nothing, or where that alone reconciles them."""
    agrees, has_order = raw.agreement.problem is None, regimes.order is not None
    has_ordered_prior = is_any_ordered(regimes.model, [regimes.model[x] for x in draws.values])
    are_numbered = regimes.come_aligned or (has_ordered_prior and not has_order)
    we_choose_numbers = not are_numbered and (regimes.are_exchangeable_blocks or has_order)
    if not we_choose_numbers or (regimes.may_come_aligned and not has_order):
        # The numbers stay, unless the labels have switched or may explain a disagreement.
        if not is_run or (are_numbered and agrees):
            return raw
        try:
            have_switched = regimes.align(_DRAWS_SCREENED).is_plain
        except ValueError:  # pm.set_data may have left the model fit only for new data
            return raw
        if (are_numbered or agrees) and not have_switched:
            return raw
    try:
        renumbering, first = Renumbering(regimes.fits, draws, None), draws.point(0)
    except NotExchangeableError:
        return _unpermuted(raw, regimes)
    are_arbitrary = not are_numbered and (has_order or renumbering.keeps_prior(first))
    if agrees and not are_arbitrary:
        return raw
    alignment = regimes.align()
    orders = regimes.numbered(alignment)
    if not (are_arbitrary or regimes.come_aligned):
        orders = renumbering.favoured(first, orders)
    if (np.diff(orders) > 0).all():
        return raw
    aligned = renumbering.apply_to_all(draws, orders, derived)
    found = _judged(regimes.fits[0], aligned)
    if not are_arbitrary and (found.agreement.problem or not alignment.is_plain):
        return raw  # numbers that mean something change only to undo a plain switch
    are_users_own = not (we_choose_numbers or regimes.come_aligned)
    return replace(found, aligned=aligned, renumbers_users_own=are_users_own)
