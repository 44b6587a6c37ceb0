"""A chain times an emission: the random variable that every discrete model shares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.random.basic import normal, uniform

from pymc_regimes import ops
from pymc_regimes._compat import new_rng
from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes._typing import Bools, Ints, Tensor
from pymc_regimes.distributions.chain import LAST_IN_USE
from pymc_regimes.distributions.clock import Clock
from pymc_regimes.distributions.emission import Emission
from pymc_regimes.distributions.recording import History
from pymc_regimes.inputs import Coded, Labels, TableKey
from pymc_regimes.trellis import Layout


@dataclass(frozen=True, eq=False)
class Structure:
    """All that is known of a switching model apart from its tensors.

    Attributes
    ----------
    is_markov : whether the regimes by themselves are a Markov chain
    lift : where the emission has memory, the last two results of `add_memory`
    end : the regime in which every series must finish, or `LAST_IN_USE`
    ends_at : the step at which it must, where that is not each series' last
    labels : those of the observed data, unless it is a tensor
    known : the regime at each time, or -1 where it is not known
    predictors : for each table, such as "X", the name of the data variable and of its columns
    blocks : the chain's and the likelihood's descriptions for step methods, or None
    coded : those of the predictors that have factors or a formula, with their raw columns
    lacks_predictors : the gaps at which the emission's predictors are missing too, if there are any
    clock : how the rows are timed, if the chain runs in continuous time
    """

    layout: Layout
    emission: Emission
    dtype: str
    is_markov: bool = True
    lift: tuple[Ints, Ints] | None = None
    end: int | None = None
    ends_at: Ints | None = None
    labels: Labels | None = None
    known: Ints | None = None
    regime_names: tuple[Any, ...] | None = None
    predictors: Mapping[TableKey, tuple[str, tuple[str, ...]]] = field(default_factory=dict)
    blocks: tuple[Any, Any] = (None, None)
    coded: Mapping[TableKey, Coded] = field(default_factory=dict)
    lacks_predictors: Bools | None = None
    clock: Clock | None = None

    def last_regime(self, weights: Any) -> Any:
        """Give the regime of the ending, at weights that are an array or a tensor."""
        if self.end != LAST_IN_USE:
            return self.end
        return (weights[0] @ self.layout.exits > 0).sum()

    def end_steps(self, labels: Labels) -> Ints:
        """Give the step of each series to which the end condition applies."""
        return np.asarray(labels.lengths - 1 if self.ends_at is None else self.ends_at)


@dataclass(frozen=True, eq=False)
class Process:
    """A switching model's structure with its tensors; it fixes no length of series."""

    structure: Structure
    is_valid: Tensor
    init: Tensor
    weights: Tensor
    inputs: tuple[Tensor, ...]
    #: With a clock, the rates of the moves, laid out like the weights.
    rates: Tensor | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, rv: Tensor) -> "Process":
        """Recover the process behind a random variable."""
        return cls.from_tensors(rv.owner.op.structure, rv.owner.inputs[2:])

    @classmethod
    def from_tensors(cls, structure: Structure, tensors: Sequence[Tensor]) -> "Process":
        is_valid, init, weights, *inputs = tensors
        rates = inputs.pop() if structure.clock else None
        return cls(structure, is_valid, init, weights, tuple(inputs), rates=rates)

    @property
    def tensors(self) -> list[Tensor]:
        return [self.is_valid, self.init, self.weights, *self.inputs, *self._rates]

    @property
    def _rates(self) -> list[Tensor]:
        return [] if self.rates is None else [self.rates]

    @property
    def clock(self) -> Clock | None:
        return self.structure.clock

    @property
    def fingerprint(self) -> str:
        """Describe what two models with the same variables could still differ in."""
        structure = self.structure
        parts = [structure.emission.fingerprint(self.inputs), f"end={structure.end}"]
        parts += [f"exact={self.clock.exact}"] if self.clock else []
        return " ".join(parts + [x.fingerprint for x in structure.blocks if x and x.fingerprint])

    @property
    def labels(self) -> Labels | None:
        return self.structure.labels

    @property
    def event_ndim(self) -> int:
        return self.structure.emission.event_ndim

    @property
    def predictors(self) -> Mapping[TableKey, tuple[str, tuple[str, ...]]]:
        return self.structure.predictors

    @property
    def coded(self) -> Mapping[TableKey, Coded]:
        return self.structure.coded

    def map_series(self, function: Callable[[Tensor], Tensor]) -> list[Tensor]:
        """Give `tensors` with a function applied wherever a panel's series may differ.

        A block's own parameters are left out: all series share them, or they follow its offsets.
        """
        chain, init, weights = self.structure.blocks[0], self.init, self.weights
        rates = self._rates
        if not (chain and chain.pool):
            rates = [function(x) if x.ndim == 3 else x for x in rates]
            init = function(init) if init.ndim == 2 else init
            weights = function(weights) if weights.ndim == 3 else weights
        inputs: Sequence[Tensor] = self.inputs
        emission = self.structure.emission
        if self.structure.blocks[1] is None or emission.takes_own_parameters:
            inputs = emission.map_series(inputs, function)
        return [self.is_valid, init, weights, *inputs, *rates]

    def moved_to(
        self, tensors: Sequence[Tensor], labels: Labels, continues: Labels | None
    ) -> "Process":
        """Point the process at other data.

        If that data ``continues`` the old, the ending and the known regimes stay at the
        times they were stated for.
        """
        known = ends_at = lacks = None
        if continues is not None:
            known, ends_at = self.structure.known, self.structure.end_steps(continues)
            widths = [(0, 0)] * (len(labels.shape) - 1) + [(0, labels.n_steps - continues.n_steps)]
            if known is not None:
                known = np.pad(known, widths, constant_values=-1)
            if self.structure.lacks_predictors is not None:
                lacks = np.pad(self.structure.lacks_predictors, widths)
        structure = replace(
            self.structure, labels=labels, known=known, ends_at=ends_at, lacks_predictors=lacks
        )
        return Process.from_tensors(structure, tensors)

    @property
    def law_inputs(self) -> tuple[Tensor, ...]:
        """The emission's inputs; if it uses the chain, then its start, weights and a mask."""
        structure = self.structure
        if not structure.emission.uses_chain:
            return self.inputs
        is_free = structure.known is None
        mask = np.zeros((1, structure.layout.n_states)) if is_free else self._known_mask()
        return *self.inputs, self.init, self.weights, pt.constant(mask)

    def table(self, value: Tensor, in_full: bool = False) -> Tensor:
        """Tabulate log emission densities by time and state, with zeros at gaps.

        Results take it ``in_full``, with whatever rows that lack a term say of the regimes.
        """
        emission, layout = self.structure.emission, self.structure.layout
        table = emission.full_table(self.inputs, value, layout) if in_full else None
        if table is None:
            table = emission.log_densities(self.law_inputs, value, layout)
            is_scored = emission.is_scored(value)
            if not (isinstance(value, Constant) and is_scored.all().eval(mode=NUMPY_MODE)):
                table = pt.switch(is_scored[..., None], table, 0.0)
        if table.broadcastable[-1] and layout.n_states > 1:
            table = pt.repeat(table, layout.n_states, axis=-1)
        return table if self.structure.known is None else table + self._known_mask()

    def _known_mask(self) -> np.ndarray:
        assert self.structure.known is not None
        known = self.structure.known[..., None]
        return np.where((known < 0) | (known == self.structure.layout.regimes), 0.0, -np.inf)

    def _ending_mask(self, shape: Sequence[Tensor]) -> Tensor:
        """Tabulate what an end condition rules out, at each series' own last step."""
        structure, labels = self.structure, self.structure.labels
        mask = pt.zeros((*shape, structure.layout.n_states))
        if structure.end is None:
            return mask
        last = labels.lengths[:, None] - 1 if labels and labels.is_ragged else shape[-1] - 1
        is_last = pt.eq(pt.arange(shape[-1]), last)[..., None]
        end = structure.last_regime(self.weights)
        return pt.switch(is_last & pt.neq(structure.layout.regimes, end), -np.inf, mask)

    def path_mask(self, shape: Sequence[Tensor]) -> Tensor:
        """Tabulate what the end condition and the known regimes rule out."""
        mask = self._ending_mask(shape)
        return mask if self.structure.known is None else mask + self._known_mask()

    def weights_given(self, value: Tensor) -> Tensor:
        """Give the weights of the likelihood, in which an exactly timed entry has its density."""
        structure, size = self.structure, self.structure.layout.n_states
        if self.rates is None or not (self.clock and self.clock.exact):
            return self.weights
        P, Q = (x.reshape((*tuple(x.shape)[:-1], size, size)) for x in (self.weights, self.rates))
        moves = self.clock.weigh_entries(P, Q, structure.emission.is_scored(value), structure.known)
        return moves.reshape((*tuple(moves.shape)[:-2], size**2))

    def log_mass(self, table: Tensor, value: Tensor | None = None) -> Tensor:
        """Sum a table over the chain's paths; ``value`` is given if the table holds its density."""
        weights = self.weights if value is None else self.weights_given(value)
        return ops.log_likelihood(self.init, weights, table, self.structure.layout)

    def log_density(self, value: Tensor) -> Tensor:
        """Give each series' log density, with the path summed out."""
        table = self.table(value)
        if self.structure.end is None:
            result = self.log_mass(table, value)
        else:
            ending = self._ending_mask(series_shape(value, self.structure.emission))
            joint, marginal = self.log_mass(table + ending), self.log_mass(ending)
            result = pt.switch(pt.isneginf(marginal), -np.inf, joint - marginal)
        if isinstance(self.is_valid, Constant):
            return result
        message = "P and init hold probabilities, and each row sums to 1"
        return check_parameters(result, self.is_valid, msg=message)

    def random_variable(self, shape: Sequence[Tensor]) -> Tensor:
        """Make the random variable of series with the given (series, time) shape."""
        structure, emission = self.structure, self.structure.emission
        shape, static_shape = infer_static_shape(tuple(shape))
        resized = emission.resize(self.inputs, shape, structure.layout.n_regimes)
        outer = [new_rng(), pt.stack(shape).astype("int64"), *self.tensors[:3], *resized]
        outer += self._rates

        inner = rng, size, *tensors = [x.type() for x in outer]
        process = Process.from_tensors(structure, tensors)
        lengths = [size[i] if n is None else n for i, n in enumerate(static_shape)]
        rng, uniforms = uniform.make_node(rng, lengths, 0.0, 1.0).outputs
        rng, noise = normal.make_node(rng, lengths, 0.0, 1.0).outputs
        mask = process.path_mask(lengths)
        regimes = ops.sample_path(process.init, process.weights, mask, structure.layout, uniforms)
        draws = emission.simulate(process.inputs, regimes, None, noise).astype(structure.dtype)
        if structure.labels is not None and structure.labels.is_ragged:
            inside = pt.shape_padright(structure.labels.inside, emission.event_ndim)
            draws = pt.switch(inside, draws, np.nan)
        draws = pt.specify_shape(draws, (*static_shape, *[None] * emission.event_ndim))

        signature = signature_of(inner, emission.event_ndim)
        op = RegimeRV(inner, [rng, draws], extended_signature=signature, structure=structure)
        return op(*outer)


def signature_of(inputs: Sequence[Tensor], event_ndim: int) -> str:
    """Describe a series' random variable to PyMC; the first input is its generator."""
    axes = [",".join(f"i{i}_{j}" for j in range(x.ndim)) for i, x in enumerate(inputs[1:])]
    return f"[rng],({'),('.join(axes)})->[rng],({'t,d' if event_ndim else 't'})"


def series_shape(value: Tensor, emission: Emission) -> tuple[Tensor, ...]:
    """Give the (series, time) lengths of a value, as numbers where they are known."""
    lengths = zip(value.type.shape, value.shape, strict=True)
    return tuple(n if static is None else static for static, n in lengths)[
        : value.ndim - emission.event_ndim
    ]


class RegimeRV(SymbolicRandomVariable):
    """A series whose law switches with a hidden chain.

    Its inputs are a generator, the (series, time) shape, and `Process.tensors`.
    """

    #: The values that the model's data variables had when the series was added.
    built_with: Mapping[str, np.ndarray] = MappingProxyType({})
    history = History()

    def __init__(self, *args: Any, structure: Structure, **kwargs: Any) -> None:
        self.structure = structure
        title = structure.emission.title
        self._print_name = (title, rf"\operatorname{{{title}}}")
        super().__init__(*args, name=title, **kwargs)

    def dist_params(self, node: Any) -> tuple[Tensor, ...]:
        return tuple(node.inputs[4:])


@_logprob.register(RegimeRV)
def _regime_logprob(
    op: RegimeRV, values: Any, rng: Tensor, shape: Tensor, *tensors: Tensor, **kwargs: Any
) -> Tensor:
    [value] = values
    emission = op.structure.emission
    if value.ndim <= emission.event_ndim:
        raise ValueError(f"The value has {value.ndim} axes, which leaves none for time.")
    if (missing := shape.type.shape[0] + emission.event_ndim - value.ndim) > 0:
        value = pt.broadcast_to(value, (*[shape[i] for i in range(missing)], *value.shape))
    return Process.from_tensors(op.structure, tensors).log_density(value)


@_change_dist_size.register(RegimeRV)
def _change_regime_size(op: RegimeRV, rv: Tensor, new_size: Any, expand: bool = False) -> Tensor:
    shape = tuple(rv.owner.inputs[1])
    process = Process.of(rv)
    if not expand:
        process = replace(process, structure=replace(op.structure, labels=None))
    return process.random_variable((*new_size, *(shape if expand else shape[-1:])))


@_support_point.register(RegimeRV)
def _regime_support_point(
    op: RegimeRV, rv: Tensor, rng: Tensor, shape: Tensor, *tensors: Tensor
) -> Tensor:
    process, structure = Process.from_tensors(op.structure, tensors), op.structure
    zeros = pt.zeros((*tuple(shape), *structure.emission.event_shape(process.inputs)))
    if structure.emission.uses_chain:
        return zeros.astype(rv.dtype)
    table = structure.emission.tabulate(
        lambda law, _: support_point(law), process.inputs, zeros, structure.layout
    )
    return table.take(0, axis=-1 - structure.emission.event_ndim).astype(rv.dtype)
