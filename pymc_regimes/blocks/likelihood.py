"""The set-up that every likelihood block shares."""

import warnings
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, Self, TypeVar

from pytensor.graph.basic import Variable

from pymc_regimes._typing import Lags, Tensor
from pymc_regimes.blocks.builder import Builder, Sampler
from pymc_regimes.blocks.contract import Block
from pymc_regimes.blocks.linear import add_table, read_table
from pymc_regimes.distributions.assembly import register
from pymc_regimes.distributions.chain import as_chain
from pymc_regimes.distributions.emission import Emission
from pymc_regimes.inputs import Data, Predictors, line_up, read_data, require_choice, users_level

Prior = TypeVar("Prior")


def read_prior(prior: Prior | None, kind: type[Prior]) -> Prior:
    """Check a prior's type, or make the default."""
    if prior is not None and not isinstance(prior, kind):
        raise TypeError(f"prior must be a pr.{kind.__name__}, not {type(prior).__name__}.")
    return kind() if prior is None else prior


class LikelihoodBuilder(Builder):
    """Also reads the chain, the observations and the predictors, and adds the series at the end.

    Attributes
    ----------
    data : the observations as numbers, since priors and samplers are set up from them
    """

    def __init__(
        self,
        name: str,
        chain: Any,
        sampler: Sampler,
        observed: Any,
        X: Any = None,
        lags: Lags = (),
        read: Callable[[Any], Data] = lambda x: read_data(x, "observed"),
    ) -> None:
        super().__init__(name, sampler)
        if observed is None:
            raise ValueError(
                "A block needs observed. To simulate, give an array of NaN and a prior."
            )
        if isinstance(observed, Variable):
            raise TypeError(
                "Give a block its observed data as an array or a pandas object, not a tensor. "
                "To apply the fit to other data, pass observed= to the functions after the fit."
            )
        self.chain, predictors = as_chain(chain), read_table(X, "X", lags)
        if self.chain.has_unknown_count:
            self.slot_dims.add(self.chain.dim)
        self.size, self.data = self.chain.n_states, self.chain.line_up(read(observed))
        self.predictors: Predictors | None = None
        self._match(predictors)

    def _match(self, predictors: Predictors | None) -> None:
        if predictors is not None:
            self.predictors = predictors.matched_to(self.data.labels)
            self.data = line_up(self.data, [self.predictors])

    def for_submodel(self, suffix: str, data: Data) -> Self:
        """Give a builder of ``{name}_{suffix}``, with the same regimes and predictors."""
        dim, table, other = self.dim, self.table, copy(self)
        Builder.__init__(other, f"{self.name}_{suffix}", "gibbs" if self.wants_gibbs else "nuts")
        other.slot_dims, other._axes = self.slot_dims, {dim: "regime"}
        other.data, other.table = data, table
        return other

    def for_stream(self, column: int, suffix: str, X: Any) -> Self:
        """Do as `for_submodel` for one column of the data, with predictors of its own."""
        other = self.for_submodel(suffix, self.data.stream(column))
        other._match(read_table(X, "X"))
        other.table = add_table(other, other.predictors)
        return other

    @cached_property
    def dim(self) -> str:
        """The dimension that runs over regimes."""
        return self.regime_dim(self.size, self.chain)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the predictors."""
        return self.predictors.names if self.predictors else ()

    @property
    def terms(self) -> tuple[str, ...]:
        """For each predictor, the term that it belongs to."""
        return self.predictors.terms if self.predictors else ()

    @cached_property
    def table(self) -> tuple[Predictors, Tensor] | None:
        """The predictors, with the data variable that holds them."""
        return add_table(self, self.predictors)

    def finish(
        self, emission: Emission, inputs: list[Tensor], block: Block, **options: Any
    ) -> Tensor:
        """Add the observed series; ``options`` are ``known``, ``dims`` and further ``tables``."""
        tables = {"X": self.table} | options.get("tables", {})
        options |= {"observed": self.data, "tables": tables, "block": block}
        if self.chain.has_unknown_count:
            self._check_countable(block, options.get("known"))
        self._check_order(block, options.get("known"))
        return register(self.name, self.chain, emission, inputs, **options)

    def _check_countable(self, block: Block, known: Any) -> None:
        """Regimes can come and go only if the engine samples them, and none is special."""
        if known is not None or not self.wants_gibbs:
            raise ValueError(
                "An unknown number of regimes needs exchangeable regimes and its own step method: "
                'drop known= and sampler="nuts".'
            )
        if not (block.has_kernels and block.is_exchangeable):
            self.chain.require_fixed_count(self.name)

    def _check_order(self, block: Block, known: Any) -> None:
        """The chain's first likelihood numbers its regimes, unless their labels mean something."""
        chain = self.chain.block
        structures = (getattr(rv.owner.op, "structure", None) for rv in self.model.observed_RVs)
        if chain is None or any(x and x.blocks[0] is chain for x in structures):
            return
        names = self.model.coords[self.chain.dim]
        is_exchangeable = chain.is_exchangeable and block.is_exchangeable
        if chain.order is not None:
            if known is not None:
                raise ValueError("known= already says which regime is which; leave order out.")
            if not block.is_exchangeable:
                message = "The prior already says which regime is which, so order has no effect."
                warnings.warn(message, stacklevel=users_level())
            require_choice("The chain's order", chain.order, block.orders)
        elif is_exchangeable and known is None and any(isinstance(x, str) for x in names):
            warnings.warn(
                f"The regimes are named {list(names)}, but nothing says which is which, so the "
                f"names may land on the wrong ones. Give the chain an order= from {block.orders}, "
                "and list the names as that quantity rises.",
                stacklevel=users_level(),
            )
