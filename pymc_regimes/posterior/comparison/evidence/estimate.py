"""The evidence of a fit, and its Monte Carlo error."""

from typing import Any, Self

import numpy as np
import pymc as pm
import scipy
from numpy.random import Generator

from pymc_regimes._typing import Bools, Floats, InferenceData
from pymc_regimes.blocks.contract import Values
from pymc_regimes.posterior.checking.agreement import judge, warn_user
from pymc_regimes.posterior.checking.efficiency import by_column, standard_error
from pymc_regimes.posterior.comparison.evidence.bridge import Bridge
from pymc_regimes.posterior.comparison.evidence.copies import (
    Copies,
    require_numbered_components,
    take,
)
from pymc_regimes.posterior.comparison.evidence.density import Density, are_resolved
from pymc_regimes.posterior.comparison.evidence.normalisation import (
    log_prior_mass,
    require_normalised,
)
from pymc_regimes.posterior.comparison.evidence.proposal import Proposal
from pymc_regimes.posterior.comparison.evidence.strays import swapped_points
from pymc_regimes.posterior.fit.draws import Draws, Posterior
from pymc_regimes.posterior.fit.finding import ANY_SERIES, find_model, series_of
from pymc_regimes.posterior.fit.reading import read_fit
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.slopes import FIX, SLOPES
from pymc_regimes.posterior.states.alignment import Regimes
from pymc_regimes.posterior.states.renumbering import NotExchangeableError, Renumbering

_FEWEST_DRAWS, _MOST_DRAWS = 100, 20_000
_CELLS, _FEWEST_PROPOSED, _MOST_PROPOSED = 3 * 10**7, 2000, 30_000
_LEAST_ESS, _LEAST_OVERLAP, _LARGEST_ERROR = 30, 5.0, 0.5
_MOST_COPIES, _NEGLIGIBLE = 720, 9.0  # in log mass


class Evidence(float):
    """A log marginal likelihood, as `log_evidence` returns it: a float that knows its error.

    Attributes
    ----------
    mcse : float
        The Monte Carlo standard error.

    Examples
    --------
    >>> evidence = pr.Evidence(-245.3141, 0.021)
    >>> evidence, evidence.mcse
    (-245.314 ± 0.021, 0.021)
    """

    mcse: float

    def __new__(cls, value: float, mcse: float = 0.0) -> Self:
        evidence = super().__new__(cls, value)
        evidence.mcse = float(mcse)
        return evidence

    def __repr__(self) -> str:
        return f"{self:.3f} ± {self.mcse:.3f}"


def _usable(model: pm.Model, draws: Draws) -> Bools:
    """Mark the draws whose discrete variables have their commonest values, and that are resolved.

    The bridge gives the mass of that part of the posterior, and their share does the rest.
    """
    discrete = [x.reshape(len(x), -1) for x in draws.values.values() if x.dtype.kind != "f"]
    choices = np.hstack([np.zeros((len(draws), 1)), *discrete])
    _, which, counts = np.unique(choices, axis=0, return_inverse=True, return_counts=True)
    is_kept = which.ravel() == counts.argmax()
    is_kept[is_kept] = are_resolved(model, take(draws.values, is_kept))
    return is_kept


def _chains(posterior: Posterior, draws: Draws) -> tuple[list[Renumbering], list[list[Fit]]]:
    """Sort the chains with exchangeable regimes from those whose variables cannot be permuted."""
    exchangeable, others, seen = [], [], set()
    for rv in series_of(posterior.model):
        structure = rv.owner.op.structure
        if rv in seen or structure.end is not None or structure.layout.n_regimes == 1:
            continue
        regimes = Regimes(posterior, rv)
        seen.update(regimes.rvs)
        try:
            renumbering = Renumbering(regimes.fits, draws, None, keeps_known=True)
        except NotExchangeableError:
            others.append(regimes.fits)
            continue
        if any(axes and draws.values[x].dtype.kind != "f" for x, axes in renumbering.axes.items()):
            raise ValueError(
                f"A discrete variable behind {rv.name!r} has a value for each regime, which the "
                "evidence cannot renumber. Fix it with pm.do, and add up the evidences."
            )
        exchangeable += [renumbering] * (renumbering.movable(draws.point(0)).size > 1)
    return exchangeable, others


class _Estimator:
    """Fits a proposal to the first half of each chain, and bridges to it from the second."""

    def __init__(self, posterior: Posterior, draws: Draws, chains: Any, rng: Generator) -> None:
        """``draws`` agree in their discrete variables, and ``chains`` says where each is from."""
        model, lengths = posterior.model, np.bincount(chains)
        is_early = np.arange(chains.size) - (lengths.cumsum() - lengths / 2)[chains] < 0
        renumberings, self._unpermuted = _chains(posterior, draws)
        self.copies = Copies(model, renumberings, take(draws.values, is_early))
        points, orders = self.copies.canonical(draws.values)
        given = posterior.conditioned_variables
        self.density, self._rng = Density(model, take(points, (0, ...)), given), rng
        self._model, self._points, self._is_early = model, points, is_early
        self._orders = [order for order, early in zip(orders, is_early, strict=True) if not early]

    def estimate(self) -> Evidence:
        density, copies = self.density, self.copies
        if not density.n_axes:
            first = take(self._points, slice(1))
            return Evidence((density.likelihood(first) + density.beliefs(first))[0])
        rows = density.coordinates(self._points)
        proposal, drawn = Proposal(rows[self._is_early], self._rng), rows[~self._is_early]
        n_proposed = int(np.clip(_CELLS // density.n_cells, _FEWEST_PROPOSED, _MOST_PROPOSED))
        rows = np.vstack([drawn, proposal.draw(n_proposed, self._rng)])
        points, log_jacobian = density.points(rows)
        is_inside = copies.are_canonical(points) & are_resolved(self._model, points)
        is_inside &= np.isfinite(log_jacobian)
        is_inside[: len(drawn)] = True
        points = take(points, is_inside)
        common = density.likelihood(points) + (log_jacobian - proposal.log_density(rows))[is_inside]

        visited, total, log_copies = self._over_copies(points, common)
        sources = [list(visited).index(x) if len(visited) > 1 else 0 for x in self._orders]
        ratios = np.full((len(visited) + 1, len(rows)), -np.inf)
        ratios[:, is_inside] = total, *visited.values()
        own = ratios[0, : len(drawn)]
        if not np.isfinite(own).all():
            raise ValueError("The model has no density at some draws, so idata is not a fit of it.")
        worth = np.clip(by_column("ess", own[None, :, None])[0], _LEAST_ESS, own.size) / own.size
        bridge = Bridge(ratios[1:], ratios[0], np.r_[sources, [-1] * n_proposed], worth)
        found, error, overlap = bridge.estimate()
        if not overlap > _LEAST_OVERLAP:
            raise ValueError(
                f"{len(self._is_early):,} draws say too little of {density.n_axes:,} parameters "
                "for any proposal to meet them, so the evidence cannot be estimated. Sample more "
                "draws, or choose by pr.compare's predictive scores."
            )
        self._require_no_strays(proposal, drawn[np.argsort(own)[len(own) // 2]], own)
        return Evidence(found + log_copies + copies.log_tidy_orders, error)

    def _over_copies(
        self, points: Values, common: Floats
    ) -> tuple[dict[Any, Floats], Floats, float]:
        """Give the log ratios of the copies visited, and of the sum over all that have any mass.

        If the prior treats the regimes alike, one copy stands for all, and their number follows.
        """
        copies, beliefs, few = self.copies, self.density.beliefs, take(points, slice(20))
        swaps = (beliefs(copies.apply(few, x)) for x in copies.neighbours(copies.identity))
        if np.isfinite(own := beliefs(few)).all() and all(np.allclose(x, own, 1e-9) for x in swaps):
            ratios = common + beliefs(points)
            return {copies.identity: ratios}, ratios, copies.log_count
        visited: dict[Any, Floats] = {}
        queue = list(dict.fromkeys(self._orders))
        n_visited, total = len(queue), np.full(common.size, -np.inf)
        for i, order in enumerate(queue):
            if len(queue) > _MOST_COPIES:
                raise ValueError(
                    f"The priors differ between regimes, yet leave over {_MOST_COPIES} numberings "
                    "of them plausible. Give every regime the same prior, or order one parameter."
                )
            ratios = common + beliefs(copies.apply(points, order))
            total = np.logaddexp(total, ratios)
            visited |= {order: ratios} if i < n_visited else {}
            masses = scipy.special.logsumexp([ratios, total], 1)
            if i < n_visited or masses[0] > masses[1] - _NEGLIGIBLE:
                queue += [x for x in copies.neighbours(order) if x not in queue]
        return visited, total, 0.0

    def _require_no_strays(self, proposal: Proposal, start: Floats, ratios: Floats) -> None:
        """Refuse if regimes can change places at little loss, far from every draw."""
        for fits in self._unpermuted:
            rows = np.array([start, *swapped_points(fits, self.density, start)])
            points, heights = self.density.points(rows)
            heights = heights + self.density.likelihood(points) + self.density.beliefs(points)
            is_far = heights - proposal.log_density(rows) > ratios.max() + 2
            if (is_far & (heights > heights[0] - _NEGLIGIBLE / 2)).any():
                raise ValueError(
                    f"The regimes of {fits[0].name!r} fit about as well with other numbers, which "
                    "the draws miss and no permutation of the variables gives. Hold each parameter "
                    "in one variable with an axis of regimes, or give priors that keep them apart."
                )


def log_evidence(
    idata: InferenceData | None = None,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> Evidence:
    """Estimate the log marginal likelihood of a whole model, by bridge sampling.

    Every numbering of the regimes is counted, whichever of them the draws cover. A prior that
    an ordered transform cuts short is normalised. A potential or an improper prior is refused.
    With an unknown count or selection, the evidence averages over those; for a result of
    `condition`, it is that of the one model.

    The evidence depends on the priors, however many observations there are. An autoregression's
    is given its first points, so leave different numbers of lags to ``compare(evidence=True)``.

    Parameters
    ----------
    random_seed : int or Generator, optional

    Returns
    -------
    Evidence
        A float, with its Monte Carlo standard error in ``mcse``.

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("flow", pr.BreakChain("era", 1), observed=flow)
    ...     idata = pm.sample(200, tune=100, cores=1, progressbar=False, random_seed=1)
    ...     evidence = pr.log_evidence(idata, random_seed=1)
    >>> -641 < evidence < -639, evidence.mcse < 0.1
    (True, True)
    """
    model, rng = find_model(idata, model).root, np.random.default_rng(random_seed)
    if not model.observed_RVs:
        raise ValueError("The model has no observed variable, and so no evidence.")
    require_normalised(model)
    require_numbered_components(model)
    posterior = Posterior(idata, model)
    if SLOPES in posterior.dataset.attrs:
        raise ValueError(f"The evidence needs the prior of the slope that was fitted: {FIX}.")
    draws = posterior.draws(model.observed_RVs[0], model.free_RVs)
    if not draws.values:
        density, empty = Density(model, {}, ()), {"": np.zeros(1)}
        return Evidence((density.likelihood(empty) + density.beliefs(empty))[0])
    _vet(idata, model, draws)
    draws = draws.thinned(_MOST_DRAWS)
    is_kept = _usable(model, draws)
    if is_kept.sum() < _FEWEST_DRAWS:
        which = "" if is_kept.all() else " of its most probable model"
        raise ValueError(
            f"idata has {is_kept.sum()} draws{which}, but the evidence needs at least "
            f"{_FEWEST_DRAWS}, and a precise one some thousands. Sample more draws."
        )
    mass, mass_error = log_prior_mass(model, rng)
    chains = np.flatnonzero(is_kept) // draws.shape[1]
    found = _Estimator(posterior, draws.chosen(is_kept), chains, rng).estimate()
    [share_error] = standard_error(is_kept.reshape(*draws.shape, 1) / is_kept.mean())
    error = float(np.linalg.norm([found.mcse, share_error, mass_error]))
    if error > _LARGEST_ERROR:
        warn_user(
            f"The log evidence has a standard error of {error:.1f}, and one so large is itself "
            "unsure. Sample more draws."
        )
    return Evidence(found - np.log(is_kept.mean()) - mass, error)


def _vet(idata: InferenceData, model: pm.Model, draws: Draws) -> None:
    """Check that the fit is this model's, and warn if its chains disagree."""
    series = series_of(model, ANY_SERIES)
    for rv in series:
        read_fit(idata, model, rv.name)
    arrays = {name: x.reshape(*draws.shape, -1) for name, x in draws.values.items()}
    if not series and (problem := judge(arrays).problem):
        warn_user(problem)
