"""The public step methods, which say what they sample and leave the work to the engine."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.contract import Block
from pymc_regimes.sampling.steps.competence import BlockStep
from pymc_regimes.sampling.steps.discovery import Group


class SweepingStep(BlockStep):
    """Samples the blocks that name it as their `Block.step`."""

    @classmethod
    def _blocks(cls, group: Group) -> list[Block]:
        blocks = [] if group.has_unknown_count else group.sampled
        return [block for block in blocks if block.step == cls.name]

    @classmethod
    def claims(cls, group: Group) -> list[str]:
        return [name for block in cls._blocks(group) for name in block.variables.values()]

    @classmethod
    def make_worker(cls, model: pm.Model, group: Group, names: set[str], *settings: Any) -> Any:
        from pymc_regimes.sampling.steps.sampler import Sampler  # loads numba

        owned = [block for block in cls._blocks(group) if names & set(block.variables.values())]
        for block in owned:
            if not names.issuperset(block.variables.values()):
                raise ValueError(
                    f"{cls.__name__} samples a block's variables together. Give it all of "
                    f"{list(block.variables.values())}, or leave vars out."
                )
        return Sampler(model, group, owned, *settings)

    def report(self, results: list[float]) -> dict[str, Any]:
        acceptance, sweeps = self.stats_dtypes_shapes
        return {acceptance: min(results), sweeps: max(self.n_sweeps)}


class RegimeGibbs(SweepingStep):
    """Gibbs sampling of blocks: draw a path, update the parameters given it, drop the path.

    ``pm.sample`` assigns it by itself, beside NUTS on your other variables; pass options as
    ``pm.sample(regime_gibbs={"sweeps": 5})``. A block that another variable or a potential
    depends on is no longer conjugate, and goes to NUTS instead.

    Before its first draw, each chain looks for modes from scattered starts and any ``initvals``.
    If it finds several, or mixes slowly, its sweeps also jump between them, with tempering if
    that is not enough.

    Parameters
    ----------
    vars : list of variables, optional
        By default those of every block that it can sample.
    sweeps : int, optional
        Sweeps per draw. By default tuning chooses enough to make draws nearly independent.
    order : str
        With "auto", draws are aligned by all their parameters and numbered as the chain's
        ``order`` says. Otherwise every draw is sorted by "mean", "sigma", "mean + sigma",
        "mean - sigma" or "slope on <column>", which blends regimes that overlap in it.

    Examples
    --------
    >>> growth = pr.datasets.load("us_gnp")["growth"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("y", pr.DirichletChain("regime", 2), observed=growth)
    ...     step = pr.RegimeGibbs(order="mean")
    >>> len(step.vars)
    5
    """

    name = "regime_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "gibbs_acceptance": (np.float64, []),
        "gibbs_sweeps": (np.int64, []),
    }


class SplitMerge(BlockStep):
    """Reversible jump over the number of regimes, under ``max_states`` or ``max_breaks``.

    Each sweep updates the parameters by Gibbs sampling, then tries a split or merge if the
    likelihood has one, a birth or death, and two jumps to states proposed from the chain's own
    survey of every count. ``pm.sample`` assigns it by itself. Anything else in the model that
    depends on the blocks, such as a potential on the count, enters the acceptance ratio.

    Parameters
    ----------
    vars, sweeps, order
        As for `RegimeGibbs`.

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("y", pr.DirichletChain("regime", max_states=2), observed=flow)
    ...     step = pr.SplitMerge(sweeps=2)
    >>> step.vars[0].name
    'regime_n_states'
    """

    name = "split_merge"
    most_sweeps = 8
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        f"{move}_acceptance": (np.float64, []) for move in ("split_merge", "birth_death", "jump")
    }

    @classmethod
    def claims(cls, group: Group) -> list[str]:
        terms = (x for found in group.dependants.values() for x in found)
        if not group.has_unknown_count or any(x in group.likelihoods for x in terms):
            return []  # a likelihood among the other terms would be counted twice
        count, *others = (name for block in group.blocks for name in block.variables.values())
        return [count] if any(map(group.dependants.get, others)) else [count, *others]

    @classmethod
    def make_worker(cls, model: pm.Model, group: Group, names: set[str], *settings: Any) -> Any:
        from pymc_regimes.sampling.steps.count_sampler import CountSampler  # loads numba

        every = {name for block in group.blocks for name in block.variables.values()}
        if not (names >= every or names & every == {cls.claims(group)[0]}):
            raise ValueError(f"Give SplitMerge the count alone, or all of {sorted(every)}.")
        return CountSampler(model, group, group.sampled if names >= every else [], *settings)

    def report(self, results: list[Floats]) -> dict[str, Any]:
        return dict(zip(self.stats_dtypes_shapes, np.mean(results, 0), strict=True))
