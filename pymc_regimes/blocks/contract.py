"""What a family provides, so that the engine can sample it without knowing its name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm

from pymc_regimes._graph import recipe
from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.blocks.ordering import LOWER, MEAN, SIGMA, UPPER, Key, moment_values
from pymc_regimes.blocks.pattern import Pattern
from pymc_regimes.blocks.pooling.pool import Pool, PoolLayout
from pymc_regimes.blocks.specification import COMPILED_PRIORS, Axis, Parameter, as_json

if TYPE_CHECKING:
    from pymc_regimes.blocks.linear import Linear

#: The values of a block's free variables, by role.
Values = dict[str, Any]
#: The sampler statistics of our step methods, by which a fit is known to hold their draws.
OWN_STATISTICS = {
    f"{move}_acceptance" for move in ("gibbs", "logit", "split_merge", "birth_death", "jump")
} | {"gibbs_sweeps", "logit_sweeps"}


@dataclass(frozen=True)
class Observed:
    """One likelihood's observations, as series by time with NaN where there is no term."""

    y: Floats
    lengths: Ints
    observed: Floats  # as given, for building lags
    known: Ints | None = None  # the regimes, or -1


@dataclass(frozen=True)
class Count:
    """The variable that says how many of a chain's regimes are in use.

    Attributes
    ----------
    role : its role in the block; kernels hold the number of regimes in its place
    values : those that it can take, from that of one regime on
    """

    role: str
    variable: str
    values: range

    def regimes(self, value: Any) -> Any:
        """Give the number of regimes at a value of the variable."""
        return value - self.values.start + 1

    @property
    def is_of_breaks(self) -> bool:
        """Whether it counts the breaks between regimes, of which one regime has none."""
        return self.values.start == 0


@dataclass(frozen=True)
class Selection:
    """How a block chooses among its predictors.

    Attributes
    ----------
    name : the block's
    included : the variable that says which of the ``columns`` are in
    coefficients : the variable that holds the coefficients, with zeros for those left out
    """

    name: str
    included: str
    coefficients: str
    columns: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Kernels:
    """A family's compiled functions. Each takes one record, and changes it in place.

    A plain Python function may stand for any of them, so that a family can begin in NumPy.

    The record holds the block's values, what `Block.fields` adds, and from the engine ``rng``,
    the ``count`` of regimes in use, ``features``, ``share``, and any declared ``priors``.
    A likelihood's also has ``y``, ``path`` and ``table``, with all series end to end; the table's
    ``histories``, a row of present and earlier regimes for each column; the ``power`` to which
    its densities are raised; and the matrix ``P`` if it `uses_chain`. A chain's has the ``paths``
    of all its likelihoods, and their counts of ``moves``, whose last row counts first regimes.

    Attributes
    ----------
    tabulate : writes a likelihood's ``table`` of log densities, zero at gaps, or a chain's
        ``init`` and ``weights``
    update : redraws the values given the path, and returns the share of proposals accepted.
        It may be a tuple of kernels, which run in turn
    describe : writes ``features``, by `Block.features` and regime, which tell regimes apart
    log_prior, draw_unused : are needed only unless the block `has_compiled_priors`. The first
        gives the normalised log prior of the values in use, given that they are tidy, less
        ``log_ending``; jumps and tempering need it. The second draws all the others from the prior
    log_ending : gives the log probability of an ending that a chain is conditioned on
    recount : makes the values fit a new ``count``
    split, merge : part regime 0 into itself and the first spare one, with ``share`` of its
        time, or join it with the last; they return the log Jacobian over the proposal density
    explore : any further move, with the path summed out by the program ``likelihood``. A
        chain's gets a record of that and ``chain``, and runs only if plain sweeps are too slow
    weigh_segments : writes ``segments.evidence[i, j]``, the log density of the data from
        ``segments.cuts[i]`` to ``cuts[j]`` with one regime's parameters integrated out, for
        ``segments.n_pieces`` pieces and up to a sum over the observations; ``update`` must
        then draw those parameters exactly
    fit_cells : is needed only with a `Block.pool`. It gives the log likelihood, given the paths
        and times the ``power``, of the series and cell that the record's ``pool`` asks about
    tidy : sorts whatever is exchangeable within a regime; returns zero if it was in order
    """

    tabulate: Any
    update: Any
    log_prior: Any = None
    log_ending: Any = None
    describe: Any = None
    draw_unused: Any = None
    recount: Any = None
    split: Any = None
    merge: Any = None
    explore: Any = None
    tidy: Any = None
    weigh_segments: Any = None
    fit_cells: Any = None

    @classmethod
    def of(cls, module: Any, *others: str) -> "Kernels":
        """Take ``tabulate``, ``update`` and some others from a module, which must have them."""
        return cls(**{name: getattr(module, name) for name in ("tabulate", "update", *others)})


@dataclass(frozen=True, eq=False)
class Block:
    """Describes a chain or a likelihood that brings its own priors. It rides on the series' Op.

    Without `kernels` it is sampled by NUTS.

    Attributes
    ----------
    name : in the model
    parameters : its free variables, by role, which is the end of each one's name
    derived : the `recipe` of each deterministic variable, by the model's name for it
    wants_gibbs : false if the user asked for NUTS
    order : of a chain: what rises with the regime's number, if the user has said
    linear : its linear predictor, if it has one
    pool : what varies by series, if anything does
    pattern : of a chain: its start and its allowed moves, if the user could say
    label : says in a summary which of several submodels it is
    slot_dims : its dimensions that grow with the regimes, and how many entries fewer each has
    """

    name: str
    parameters: dict[str, Parameter]
    derived: dict[str, list[str]]
    wants_gibbs: bool
    order: str | None = field(default=None, kw_only=True)
    linear: "Linear | None" = field(default=None, kw_only=True)
    pool: Pool | None = field(default=None, kw_only=True)
    pattern: Pattern | None = field(default=None, kw_only=True)
    label: str = field(default="", kw_only=True)
    slot_dims: Mapping[str, int] = field(default_factory=dict, kw_only=True)

    #: The name of the step method that samples it, where the number of regimes is known.
    step: ClassVar[str] = "regime_gibbs"
    #: Whether its law only serves to fit one feature of the data, and is not believed.
    is_working_likelihood: ClassVar[bool] = False
    #: The functions of a likelihood's mean and sigma that are among its `keys`.
    moment_keys: ClassVar[tuple[Key, ...]] = (MEAN, SIGMA, UPPER, LOWER)

    @cached_property
    def variables(self) -> dict[str, str]:
        """The model's name for the free variable in each role."""
        return {role: x.variable for role, x in self.parameters.items()}

    @property
    def submodels(self) -> tuple["Block", ...]:
        """The blocks whose densities multiply to its own, given the path; see `ProductBlock`."""
        return (self,)

    @property
    def is_pooled(self) -> bool:
        """Whether anything of it varies by series."""
        return any(x.pool for x in self.submodels)

    @property
    def packed(self) -> dict[str, Parameter]:
        """Describe the values that `pack` gives."""
        return self.parameters

    @property
    def has_compiled_priors(self) -> bool:
        """Whether the kernels ``log_prior`` and ``draw_unused`` follow from its parameters."""
        priors = [x.prior for x in self.packed.values()]
        return all(x is not None and x.distribution in COMPILED_PRIORS for x in priors)

    def specification(self) -> dict[str, Any]:
        """Give its family, arguments, parameters and resolved priors, in a form that JSON holds."""
        return dict(as_json(self))

    @property
    def count(self) -> Count | None:
        """Of a chain: its number of regimes, if that is unknown."""
        return None

    @property
    def absent_count(self) -> str | None:
        """Of a chain with a fixed number of regimes: the variable that an unknown one would add.

        A fit that holds it is another model's, even if all other variables match.
        """
        return None

    @property
    def selection(self) -> Selection | None:
        """Its choice of predictors, if that is unknown."""
        return None

    @property
    def fingerprint(self) -> str:
        """Say what its variables mean, where their names and shapes do not. Fits record it."""
        return str(self.pattern or "")

    @property
    def uses_chain(self) -> bool:
        """Whether a likelihood's prior depends on the transition matrix."""
        return False

    @property
    def is_exchangeable(self) -> bool:
        """Whether the prior is the same under every numbering, or under some `symmetries`."""
        return self.pattern is None or self.pattern.has_symmetries

    @property
    def symmetries(self) -> Ints | None:
        """Of a chain: the only numberings that keep its `pattern`, if that rules any out."""
        return self.pattern.symmetries if self.pattern else None

    @property
    def features(self) -> list[str]:
        """Name what ``describe`` writes; a likelihood has "mean", "log sigma" and then slopes."""
        return []

    @property
    def work(self) -> int:
        """Say roughly what a sweep costs it for each observation, in cells of a table."""
        return 0

    @property
    def variable_axes(self) -> dict[str, tuple[Axis, ...]]:
        """What the axes of its variables run over; add any derived one with axes of its own."""
        return {x.variable: x.axes for x in self.parameters.values()}

    @property
    def orders(self) -> list[str]:
        """Name what a likelihood's regimes can be ordered by."""
        return ["mean", "sigma", *self.features[2:]]

    @property
    def keys(self) -> list[Key]:
        """List what may number its regimes if the user does not say, the most natural first."""
        kind: Any = "slope" if self.linear else "quantity"
        return [*self.moment_keys, *(Key(name, kind) for name in self.features[2:])]

    @property
    def angle_keys(self) -> list[Key]:
        """List those of its `keys` that are angles."""
        return []

    def key_values(self, features: Floats) -> dict[Key, Floats]:
        """Read the `keys` from features by regime, of which its own come first.

        Any features after those of the keys serve only to align the regimes.
        """
        mean, log_sigma, *others = np.moveaxis(features, -2, 0)
        own = [key for key in self.keys if key.kind != "moment"]
        return moment_values(mean, np.exp(log_sigma)) | dict(zip(own, others, strict=False))

    @property
    def has_kernels(self) -> bool:
        return type(self).kernels is not Block.kernels

    def labelled(self, name: str) -> str:
        """Put its ``label`` before the name of one of its quantities."""
        return f"{self.label}: {name}" if self.label else name

    def is_intact(self, model: pm.Model) -> bool:
        """Tell whether a model still has its variables as they were built, despite ``pm.do``."""
        free, named = {rv.name for rv in model.free_RVs}, model.named_vars
        return free.issuperset(self.variables.values()) and all(
            name in named and recipe(model, named[name]) == x for name, x in self.derived.items()
        )

    def kernels(self) -> Kernels:
        """Load the compiled functions. Import them here, since importing numba is slow."""
        raise NotImplementedError

    def observations(self, data: Observed) -> Observed:
        """Of a likelihood: give the observations as its kernels take them."""
        return data

    def couplings(self, records: Mapping["Block", Any]) -> dict[tuple["Block", str], Any]:
        """Of submodels that need each other: give a program to run before a kernel of one."""
        return {}

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        """Give what the kernels need besides the values; a chain, its ``init`` and ``weights``.

        None keeps a value out of the record, so that variants of a family compile only once.
        """
        return {}

    def pool_layout(self, record: Any) -> PoolLayout:
        """Say how its `pool` sits among its values."""
        raise NotImplementedError

    def drivers(self, record: Any) -> Floats:
        """Of a chain: the series that drive its moves, one to a row. Some starts follow them."""
        return np.empty((0, 0))

    def reader(self) -> Any:
        """Give the class that reads a fit, if the regime is not the whole hidden state."""
        return None

    def quantities(self, draws: Values) -> Values:
        """Name what a summary shows besides moments and coefficients, each as draw by regime."""
        return {}

    def slopes(self, draws: Values) -> Values:
        """Name the coefficients that a summary shows, each as draw by regime."""
        return {}

    def pack(self, values: Values, P: Floats | None) -> Values:
        """Turn the model's variables into the kernels' values, in which regimes simply permute."""
        return values

    def unpack(self, values: Values, P: Floats | None) -> Values:
        """Undo `pack`."""
        return values

    def in_use(self, values: Values) -> dict[str, Bools]:
        """Mark the packed entries that matter, where some merely follow the prior."""
        masks = {}
        for role, parameter in self.parameters.items():
            if parameter.selected_by is not None:
                chooser, flags = parameter.selected_by
                masks[role] = (flags < 0) | (values[chooser][flags] > 0)
        return masks

    def tidied(self, values: Values) -> tuple[Values, float]:
        """Do as the kernel ``tidy`` to draws of the model's variables, which have a leading axis.

        Also gives the log of the number of orders that each regime's parts can have.
        """
        return values, 0.0

    def permute(self, values: Values, order: Ints, P: Floats | None) -> Values:
        """Renumber the model's variables so that regime ``order[i]`` becomes regime ``i``."""
        permuted = dict(self.pack(values, P))
        for role, x in permuted.items():
            parameter = self.packed[role]
            if "move" in parameter.axes:
                targets = order[other_regimes(len(order))]
                moves = order[:, None], targets - (targets > order[:, None])
                permuted[role] = x[*[slice(None)] * parameter.regime_axes[0], *moves]
            else:
                for axis in parameter.regime_axes:
                    permuted[role] = permuted[role].take(order, axis)
        return self.unpack(permuted, None if P is None else P[np.ix_(order, order)])


def submodels_of(blocks: Iterable[Block | None]) -> list[Block]:
    """List the `Block.submodels` of some blocks, in order."""
    return [x for block in blocks if block for x in block.submodels]


def slots_in_use(blocks: Iterable[Block | None], n_regimes: Any) -> dict[str, Any]:
    """Give the length in use of each dimension that grows with the regimes."""
    return {dim: n_regimes - n for x in blocks if x for dim, n in x.slot_dims.items()}


def other_regimes(n_regimes: int) -> Ints:
    """List, for each regime, those that it can move to."""
    return np.nonzero(~np.eye(n_regimes, dtype=bool))[1].reshape(n_regimes, -1)
