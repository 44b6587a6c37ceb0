"""A chain that passes once through each regime."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.blocks.builder import Builder, Sampler
from pymc_regimes.blocks.contract import Block, Count, Kernels, Observed, Values
from pymc_regimes.blocks.specification import Parameter, Prior
from pymc_regimes.distributions.chain import LAST_IN_USE, Chain, Dynamics
from pymc_regimes.distributions.recording import recorded_init
from pymc_regimes.inputs import Data, require_count, require_pair
from pymc_regimes.trellis import MAX_REGIMES, Layout

DEFAULT_STAY = (10.0, 0.1)
#: Given that the break happens, smaller chances of leaving all give the same law of its date.
LEAST_LEAVE = 1e-12
MAX_UNKNOWN_BREAKS = 31


@dataclass(frozen=True, eq=False)
class BreakBlock(Block):
    stay: tuple[float, float]

    @property
    def is_exchangeable(self) -> bool:
        return False

    def kernels(self) -> Kernels:
        from pymc_regimes.chains.breaks import update

        return Kernels.of(update, "log_prior", "log_ending", "draw_unused")

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        size = self.parameters["stay"].start.size + 1
        lengths, repeats = np.unique(np.hstack([x.lengths for x in series]), return_counts=True)
        prior = {"a": self.stay[0], "b": self.stay[1], "least_leave": LEAST_LEAVE}
        dynamics = {"init": np.eye(1, size), "weights": np.ones((1, 1, 2 * size - 1))}
        return {"lengths": lengths, "repeats": repeats} | prior | dynamics


@dataclass(frozen=True, eq=False)
class UnknownBreaksBlock(BreakBlock):
    """Its kernels give every regime a ``stay``, so that a new one can come between any two."""

    @property
    def packed(self) -> dict[str, Parameter]:
        return {"n_states": Parameter("count", ()), "stay": Parameter("probability", ("regime",))}

    @property
    def count(self) -> Count:
        most = self.parameters["stay"].start.size
        return Count("n_breaks", self.variables["n_breaks"], range(most + 1))

    def pack(self, values: Values, P: Floats | None) -> Values:
        return {"n_states": values["n_breaks"] + 1, "stay": np.append(values["stay"], 0.0)}

    def unpack(self, values: Values, P: Floats | None) -> Values:
        return {"n_breaks": values["n_states"] - 1, "stay": values["stay"][:-1]}

    def in_use(self, values: Values) -> dict[str, Bools]:
        return {"stay": np.arange(values["stay"].size) < values["n_states"] - 1}


class BreakChain(Chain):
    """A chain of structural breaks: from the first regime to the last, and never back.

    The path is conditioned on reaching the last regime within the sample, so there are
    exactly ``n_breaks`` breaks, and the likelihood is normalised and comparable between
    models. Forecasts remain in the last regime. It adds ``{name}_stay`` to the model.

    With ``max_breaks`` it also adds ``{name}_n_breaks``. Regimes after the last break are then
    never entered, and their parameters follow the prior: read those through `condition`.

    Parameters
    ----------
    name : str
    n_breaks : int, optional
    max_breaks : int, optional
        Instead of ``n_breaks``: the number of breaks is unknown, uniform from 0 to this.
    stay : (a, b), optional
        The Beta prior on staying in each regime but the last. The default, (10, 0.1),
        leaves the dates of the breaks close to uniform.

    Examples
    --------
    >>> counts = pr.datasets.load("coal_disasters")["disasters"]
    >>> with pm.Model():
    ...     chain = pr.BreakChain("era", n_breaks=1)
    ...     rate = pm.Exponential("rate", 0.5, shape=2)
    ...     y = pr.HiddenMarkov("y", chain, pm.Poisson.dist(rate), observed=counts)
    >>> chain
    BreakChain(2 regimes)
    """

    @recorded_init
    def __init__(
        self,
        name: str,
        n_breaks: int | None = None,
        *,
        max_breaks: int | None = None,
        stay: tuple[float, float] | None = None,
        sampler: Sampler = "gibbs",
    ) -> None:
        if (n_breaks is None) == (max_breaks is None):
            raise ValueError("Give either n_breaks, or max_breaks if the number is unknown.")
        if max_breaks is None:
            most = require_count("n_breaks", n_breaks, 0, MAX_REGIMES - 1)
        else:
            most = require_count("max_breaks", max_breaks, 1, MAX_UNKNOWN_BREAKS)
        stay = require_pair("stay", DEFAULT_STAY if stay is None else stay)
        builder, regimes = Builder(name, sampler), np.arange(most + 1)
        if max_breaks is not None and not builder.wants_gibbs:
            raise ValueError('max_breaks needs its own step method: leave sampler="gibbs".')
        self.dim, self.has_unknown_count = builder.regime_dim(most + 1), max_breaks is not None
        self._weights = self._add_weights(builder, most, stay) if most else pt.ones(1)
        edges = np.stack([np.r_[regimes, regimes[:-1]], np.r_[regimes, regimes[1:]]])
        self._layout = Layout(edges.astype(np.int64), regimes[:, None], most + 1)
        P = pt.zeros((most + 1, most + 1))[edges[0], edges[1]].set(self._weights)
        super().__init__(P, init=regimes == 0, end=most)
        self.end = LAST_IN_USE if self.has_unknown_count else most

    def _add_weights(self, builder: Builder, most: int, stay: tuple[float, float]) -> Tensor:
        """Add the variables, and give the chances of staying, then those of leaving."""
        dim = builder.coordinate("break", range(1, most + 1))
        if self.has_unknown_count:
            builder.slot_dims.add(dim)
            uniform = Prior("Categorical", np.full(most + 1, 1 / (most + 1)))
            is_used = np.arange(most) < builder.free("n_breaks", uniform, (most + 1) // 2)
        stays = builder.free("stay", Prior("Beta", *stay, shape=most), 0.98, dim)
        leaves = pt.maximum(1 - stays, LEAST_LEAVE)
        leaves = leaves * is_used if self.has_unknown_count else leaves
        kind = UnknownBreaksBlock if self.has_unknown_count else BreakBlock
        self.block = kind(*builder.fields, stay, slot_dims={str(self.dim): 0, dim: 1})
        return pt.concatenate([1 - leaves, np.ones(1), leaves])

    def line_up(self, observed: Data) -> Data:
        if self.has_unknown_count and (length := observed.labels.lengths.min()) < self.n_states:
            raise ValueError(
                f"max_breaks={self.n_states - 1} needs {self.n_states} points in every series, "
                f"but observed has one of {length}. Lower max_breaks."
            )
        return observed

    def require_fixed_count(self, likelihood: str) -> None:
        """Accept any likelihood: a break needs no two regimes to be alike."""

    def dynamics(self) -> Dynamics:
        return Dynamics(self.init, self._weights[None], self._layout)
