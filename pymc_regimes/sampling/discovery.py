"""Finding a model's blocks, and whether their conjugate updates are right for it."""

from dataclasses import dataclass, field

import pymc as pm

from pymc_regimes._graph import parents
from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.builder import BlockRV
from pymc_regimes.blocks.contract import Block
from pymc_regimes.distributions.process import Process, RegimeRV
from pymc_regimes.sampling.codec import is_readable


@dataclass
class Group:
    """A chain with the observed likelihoods that share it.

    Attributes
    ----------
    chain, emissions : the blocks, or None where the user's own priors stand instead
    dependants : for each variable of a block, the other terms of the model that use it
    """

    chain: Block | None
    likelihoods: list[Tensor] = field(default_factory=list)
    emissions: list[Block | None] = field(default_factory=list)
    dependants: dict[str, list[Tensor]] = field(default_factory=dict)

    @property
    def blocks(self) -> list[Block]:
        return [block for block in (self.chain, *self.emissions) if block is not None]

    @property
    def sampled(self) -> list[Block]:
        """The blocks that the engine can sample, the chain last."""
        return [
            x
            for x in (*self.emissions, self.chain)
            if x and (self.is_conjugate(x) or self.has_unknown_count)
        ]

    @property
    def has_unknown_count(self) -> bool:
        return self.chain is not None and "n_states" in self.chain.variables

    @property
    def is_symmetric(self) -> bool:
        """Whether the engine holds all that the regimes' numbering touches, and may change it."""
        return (
            len(self.sampled) == len(self.likelihoods) + 1
            and all(block.is_exchangeable for block in self.sampled)
            and all(rv.owner.op.structure.known is None for rv in self.likelihoods)
        )

    def is_conjugate(self, block: Block | None) -> bool:
        """Tell whether nothing else in the model depends on a block's variables."""
        return block is not None and not any(map(self.dependants.get, block.variables.values()))


def _usable(model: pm.Model, block: Block | None) -> Block | None:
    """Discard a block that is for NUTS, or that ``pm.do`` or the like has cut into."""
    free = {rv.name for rv in model.free_RVs if isinstance(rv.owner.op, BlockRV)}
    if block is None or not (block.wants_gibbs and block.has_kernels):
        return None
    return (
        block if free.issuperset(block.variables.values()) and is_readable(model, block) else None
    )


def find_groups(model: pm.Model) -> list[Group]:
    """Group the model's likelihoods by chain, and note what else depends on their blocks."""
    groups: dict[tuple[str, ...], Group] = {}
    for rv in model.observed_RVs:
        if isinstance(rv.owner.op, RegimeRV):
            chain, emission = (_usable(model, block) for block in rv.owner.op.structure.blocks)
            key = tuple(chain.variables.values()) if chain else (rv.name,)
            group = groups.setdefault(key, Group(chain))
            group.likelihoods.append(rv)
            group.emissions.append(emission)

    terms = {rv: rv.owner.inputs for rv in model.basic_RVs} | {x: [x] for x in model.potentials}
    used_by = {term: {rv.name for rv in parents(model, inputs)} for term, inputs in terms.items()}
    for group in groups.values():
        own = {name for block in group.blocks for name in block.variables.values()}
        outside = [term for term in terms if term.name not in own and term not in group.likelihoods]
        group.dependants = {name: [x for x in outside if name in used_by[x]] for name in own}
        for rv, emission in zip(group.likelihoods, group.emissions, strict=True):
            # An emission outside our hands may use the chain's or another block's variables.
            if not group.is_conjugate(emission):
                in_emission = {x.name for x in parents(model, Process.of(rv).inputs)}
                for name in own & in_emission - set(
                    emission.variables.values() if emission else ()
                ):
                    group.dependants[name].append(rv)
    return [group for group in groups.values() if group.blocks]
