"""Which regime of one draw is which of another, and what number each should have."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_regimes._graph import parents
from pymc_regimes._typing import Floats, Ints, Tensor
from pymc_regimes.blocks.contract import OWN_STATISTICS
from pymc_regimes.blocks.ordering import Key, choose_key, moment_values, on_a_line
from pymc_regimes.blocks.pattern import best_order, free_orders, has_free_labels, most_rising
from pymc_regimes.posterior.fit.draws import Posterior
from pymc_regimes.posterior.fit.finding import sharing_chain
from pymc_regimes.posterior.fit.opening import open_regimes
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.states.coefficients import regime_coefficients
from pymc_regimes.posterior.states.moments import regime_moments

_MAX_CELLS = 10**7  # probabilities kept in memory; longer series are thinned in time
_PLAIN_GAIN = 1.5  # how many times nearer to the mean a true switch brings its draws
#: Statistics that PyMC's own steps record: those of NUTS, Metropolis and the slice sampler.
_OTHER_STEPS = {"diverging", "accept", "nstep_in"}


def match_to_mean(probabilities: Floats, allowed: Ints | None = None) -> Ints:
    """Number each draw's regimes to agree with the mean (Stephens, 2000): (draw, regime)."""
    # Starting from the most decisive draw avoids the tie that evenly switched draws would give.
    reference = probabilities[(probabilities**2).sum((1, 2)).argmax()]
    orders = np.zeros((len(probabilities), reference.shape[1]), dtype=np.int64)
    for _ in range(50):
        agreement = np.log(reference + 1e-6).T @ probabilities
        previous = orders
        orders = np.array([best_order(x, allowed) for x in agreement])
        if (orders == previous).all():
            break
        reference = _reordered(probabilities, orders).mean(0)
    # Of the equivalent answers, choose the one that changes the fewest labels, and early ones.
    is_at = orders[:, None] == np.arange(orders.shape[1])[:, None]
    votes = np.tensordot(np.linspace(1.01, 1, len(orders)), is_at, 1)
    return orders[:, best_order(votes, allowed)]


def _reordered(probabilities: Floats, orders: Ints) -> Floats:
    return probabilities @ np.eye(orders.shape[1], dtype=probabilities.dtype)[orders].mT


@dataclass(frozen=True)
class Alignment:
    """Regime ``orders[d, i]`` of draw ``d`` is regime ``i`` of them all.

    Attributes
    ----------
    is_plain : whether labels have plainly switched, rather than regimes blurred into each other
    shares : each aligned regime's share of the time, by draw
    """

    orders: Ints
    is_plain: bool
    shares: Floats


class Regimes:
    """The regimes of one chain, with the likelihoods that share it, on the fitted data."""

    def __init__(self, posterior: Posterior, rv: Tensor) -> None:
        self._posterior, self.model = posterior, posterior.model
        self.rvs = sharing_chain(self.model, rv)
        self._structures = [x.owner.op.structure for x in self.rvs]
        self._blocks: list[Any] = [x for found in self._structures for x in found.blocks]
        self._own = {name for x in self._blocks if x for name in x.variables.values()}
        self.order: str | None = self._blocks[0] and self._blocks[0].order
        self.symmetries = free_orders(self._blocks[0], self._structures)

    @cached_property
    def fits(self) -> list[Fit]:
        """The likelihoods, with their draws as they are."""
        return [open_regimes(self._posterior, rv) for rv in self.rvs]

    @property
    def is_pinned(self) -> bool:
        """Whether an ending, a pattern or known regimes give all the numbers their meaning."""
        has_ending = any(x.end is not None for x in self._structures)
        return has_ending or not has_free_labels(self._blocks[0], self._structures)

    @property
    def are_exchangeable_blocks(self) -> bool:
        """Whether the package chose all the priors, and so must choose the numbers."""
        are_alike = self._are_intact and all(x.is_exchangeable for x in self._blocks)
        return are_alike and not self.is_pinned

    @cached_property
    def _are_intact(self) -> bool:
        """Whether blocks hold all the parameters, and ``pm.do`` has cut into none of them."""
        return all(x and x.is_intact(self.model) for x in self._blocks)

    @cached_property
    def _suit_our_steps(self) -> bool:
        """Whether our steps would take every block, as they do unless something depends on one."""
        model = self.model
        if not (self._are_intact and all(x.wants_gibbs and x.has_kernels for x in self._blocks)):
            return False
        terms = [*model.potentials, *(x for rv in self._others for x in rv.owner.inputs)]
        is_conjugate = not self._own & {x.name for x in parents(model, terms)}
        return bool(self._blocks[0].count) or is_conjugate

    @property
    def _others(self) -> list[Tensor]:
        return [x for x in self.model.basic_RVs if x.name not in self._own and x not in self.rvs]

    @cached_property
    def come_aligned(self) -> bool:
        """Whether the package's own steps drew them all, and numbered the regimes as they went.

        Values that no sampler drew are trusted too.
        """
        statistics = self._posterior.statistics
        if statistics is None:
            return self._suit_our_steps and not self._posterior.is_sampled
        # Another sampler beside ours must have had variables of its own.
        has_other_variables = any(x in self.model.free_RVs for x in self._others)
        is_ours_alone = has_other_variables or not statistics & _OTHER_STEPS
        return self._suit_our_steps and bool(statistics & OWN_STATISTICS) and is_ours_alone

    @property
    def may_come_aligned(self) -> bool:
        """Whether they do, or the fit has lost the statistics that would show who drew them."""
        return self.come_aligned or (self._posterior.statistics is None and self._suit_our_steps)

    def align(self, most_draws: int | None = None) -> Alignment:
        """Align all the draws, or a sample of them, by their regimes' probabilities."""
        fits = [x.thinned(most_draws or len(x.draws)) for x in self.fits]
        counts, size = fits[0].counts, fits[0].n_regimes
        n_points = sum(int(fit.data.labels.inside.sum()) for fit in fits)
        stride = 1 + len(counts) * n_points * size // _MAX_CELLS

        def smoothed(fit: Fit) -> list[Floats]:
            results = fit.each_draw(lambda _, x: fit.by_regime(x.smooth()))
            return [np.concatenate(parts)[::stride].astype(np.float32) for parts in results]

        found = np.concatenate([smoothed(fit) for fit in fits], axis=1)
        orders = np.tile(np.arange(size), (len(counts), 1))
        before = after = 0.0
        for count in np.unique(counts):
            own = found[counts == count, :, :count]
            orders[counts == count, :count] = chosen = match_to_mean(own, self.symmetries)
            aligned, is_moved = _reordered(own, chosen), chosen != np.arange(count)
            mean = aligned.mean(0)
            before += abs(own - mean).sum(1)[is_moved].sum()
            after += abs(aligned - mean).sum(1)[is_moved].sum()
        shares = np.take_along_axis(found.mean(1), orders, 1)
        return Alignment(orders, bool(before > _PLAIN_GAIN * after), shares)

    def numbered(self, alignment: Alignment) -> Ints:
        """Number the aligned regimes once, by the posterior mean of the key, if there is one."""
        is_ours = self.are_exchangeable_blocks and (alignment.is_plain or not self.may_come_aligned)
        if self.order is None and not is_ours:
            return alignment.orders
        orders, counts, values = alignment.orders.copy(), self.fits[0].counts, self._key_values()
        for count in np.unique(counts):
            rows = counts == count
            own = orders[rows, :count]
            aligned = {key: np.take_along_axis(x[rows], own, 1) for key, x in values.items()}
            aligned = on_a_line(self._blocks[1], aligned)
            key = choose_key(self._blocks[1], self.order, aligned)
            orders[rows, :count] = own[:, most_rising(aligned[key].mean(0), self.symmetries)]
        return orders

    def _key_values(self) -> dict[Key, Floats]:
        """Give all that can order the regimes, by draw and regime. The first likelihood leads."""
        fit = self.fits[0]
        means, sds = regime_moments(fit)
        mean, sigma = means[..., 0], sds[..., 0]
        is_vector = fit.variable_axis and not fit.emission.columns
        if is_vector and self._blocks[1]:  # as its kernels do, whatever the columns' order
            spreads = np.nanstd(fit.data.values.reshape(-1, means.shape[-1]), 0)
            mean, sigma = (means / spreads).mean(-1), np.exp(np.log(sds / spreads).mean(-1))
        values = moment_values(mean, sigma)
        for other in self.fits[::-1]:
            values |= regime_coefficients(other)
        for i, name in enumerate(fit.variable_axis.get("variable", ())):
            values[Key(f"mean[{name}]", "quantity")] = means[..., i]
            values[Key(f"sigma[{name}]", "quantity")] = sds[..., i]
        return values
