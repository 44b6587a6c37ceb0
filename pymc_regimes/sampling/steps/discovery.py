"""Finding a model's blocks, and whether their conjugate updates are right for it."""

from dataclasses import dataclass, field

import pymc as pm

from pymc_regimes._compat import observed_variables
from pymc_regimes._graph import parents
from pymc_regimes._typing import Ints, Tensor
from pymc_regimes.blocks.builder import BlockRV
from pymc_regimes.blocks.contract import Block
from pymc_regimes.blocks.pattern import free_orders, has_free_labels
from pymc_regimes.distributions.process import Process, RegimeRV, Structure
from pymc_regimes.sampling.engine.codec import is_readable


@dataclass
class Group:
    """A chain with the observed likelihoods that share it.

    Attributes
    ----------
    chain, emissions : the blocks, or None where the user's own priors stand instead
    dependants : for each variable of a block, the other terms of the model that use it
    nuts_chain : an exchangeable chain under NUTS, which is renumbered with the likelihoods
    is_closed : whether the likelihoods depend on no variable but the engine's
    """

    chain: Block | None
    likelihoods: list[Tensor] = field(default_factory=list)
    emissions: list[Block | None] = field(default_factory=list)
    dependants: dict[str, list[Tensor]] = field(default_factory=dict)
    nuts_chain: Block | None = None
    is_closed: bool = False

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
    def order(self) -> str | None:
        chain = self.chain or self.nuts_chain
        return chain.order if chain else None

    @property
    def has_unknown_count(self) -> bool:
        return self.chain is not None and self.chain.count is not None

    @property
    def is_symmetric(self) -> bool:
        """Whether the engine holds all that the regimes' numbering touches, and may change it."""
        return self.chain in self.sampled and self._treats_regimes_alike(self.chain)

    @property
    def _structures(self) -> list[Structure]:
        return [rv.owner.op.structure for rv in self.likelihoods]

    @property
    def symmetries(self) -> Ints | None:
        """The only renumberings that its chain's pattern allows, if that rules any out."""
        return free_orders(self.chain or self.nuts_chain, self._structures)

    def _treats_regimes_alike(self, chain: Block | None) -> bool:
        return (
            all(x and x.is_exchangeable for x in (chain, *self.emissions))
            and all(x in self.sampled for x in self.emissions)
            and has_free_labels(chain, self._structures)
        )

    def is_conjugate(self, block: Block | None) -> bool:
        """Tell whether nothing else in the model depends on a block's variables."""
        return block is not None and not any(map(self.dependants.get, block.variables.values()))


def _whole_blocks(model: pm.Model, rv: Tensor) -> list[Block | None]:
    """Give a likelihood's blocks, but for any that ``pm.do`` or the like has cut into."""
    structure = rv.owner.op.structure
    tables = [model.named_vars[name] for name, _ in structure.predictors.values()]
    if parents(model, tables):  # the kernels read predictors once, as numbers
        return [None, None]
    ours = {x.name for x in model.free_RVs if isinstance(x.owner.op, BlockRV)}

    def is_whole(block: Block) -> bool:
        is_ours = ours.issuperset(block.variables.values())
        return is_ours and block.is_intact(model) and is_readable(model, block)

    return [block if block and is_whole(block) else None for block in structure.blocks]


def _for_gibbs(block: Block | None) -> Block | None:
    return block if block and block.wants_gibbs and block.has_kernels else None


def find_groups(model: pm.Model) -> list[Group]:
    """Group the model's likelihoods by chain, and note what else depends on their blocks."""
    groups: dict[tuple[str, ...], Group] = {}
    for rv in observed_variables(model):
        if isinstance(rv.owner.op, RegimeRV):
            chain, emission = _whole_blocks(model, rv)
            key = tuple(chain.variables.values()) if chain else (rv.name,)
            group = groups.setdefault(key, Group(_for_gibbs(chain), nuts_chain=chain))
            group.likelihoods.append(rv)
            group.emissions.append(_for_gibbs(emission))

    terms = {rv: rv.owner.inputs for rv in model.basic_RVs} | {x: [x] for x in model.potentials}
    used_by = {term: {rv.name for rv in parents(model, inputs)} for term, inputs in terms.items()}
    for group in groups.values():
        own = {
            name for x in (group.nuts_chain, *group.blocks) if x for name in x.variables.values()
        }
        outside = [term for term in terms if term.name not in own and term not in group.likelihoods]
        group.dependants = {name: [x for x in outside if name in used_by[x]] for name in own}
        for rv, emission in zip(group.likelihoods, group.emissions, strict=True):
            # An emission outside our hands may use the chain's or another block's variables.
            if not group.is_conjugate(emission):
                in_emission = {x.name for x in parents(model, Process.of(rv).law_inputs)}
                for name in own & in_emission - set(
                    emission.variables.values() if emission else ()
                ):
                    group.dependants[name].append(rv)
        held = {name for block in group.sampled for name in block.variables.values()}
        free = {rv.name for rv in model.free_RVs} - held
        group.is_closed = not any(used_by[rv] & free for rv in group.likelihoods)
        if group.chain or not (
            group.is_conjugate(group.nuts_chain)
            and group._treats_regimes_alike(group.nuts_chain)
            and not any(block.uses_chain for block in group.sampled)
        ):
            group.nuts_chain = None
    return [group for group in groups.values() if group.blocks]
