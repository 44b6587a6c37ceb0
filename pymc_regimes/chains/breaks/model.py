"""A chain that passes once through each regime."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes.blocks.builder import Builder, Sampler, floats
from pymc_regimes.blocks.contract import Block, Kernels, Series, Values
from pymc_regimes.distributions.chain import Chain, Dynamics
from pymc_regimes.inputs import require_count, require_pair
from pymc_regimes.trellis import MAX_REGIMES, Layout

DEFAULT_STAY = (10.0, 0.1)
#: Given that the break happens, smaller chances of leaving all give the same law of its date.
LEAST_LEAVE = 1e-12


@dataclass(frozen=True, eq=False)
class BreakBlock(Block):
    stay: tuple[float, float]

    @property
    def is_exchangeable(self) -> bool:
        return False

    def kernels(self) -> Kernels:
        from pymc_regimes.chains.breaks import update

        return Kernels.of(update)

    def fields(self, model: pm.Model, series: list[Series], values: Values) -> dict[str, Any]:
        size = values["stay"].size + 1
        lengths, repeats = np.unique(np.hstack([x.lengths for x in series]), return_counts=True)
        prior = {"a": self.stay[0], "b": self.stay[1], "least_leave": LEAST_LEAVE}
        dynamics = {"init": np.eye(1, size), "weights": np.ones((1, 1, 2 * size - 1))}
        return {"lengths": lengths, "repeats": repeats} | prior | dynamics


class BreakChain(Chain):
    """A chain of structural breaks: from the first regime to the last, and never back.

    The path is conditioned on reaching the last regime within the sample, so there are
    exactly ``n_breaks`` breaks, and the likelihood is normalised and comparable between
    models. Forecasts remain in the last regime. It adds ``{name}_stay`` to the model.

    Parameters
    ----------
    name : str
    n_breaks : int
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

    def __init__(
        self,
        name: str,
        n_breaks: int,
        *,
        stay: tuple[float, float] | None = None,
        sampler: Sampler = "gibbs",
    ) -> None:
        n_breaks = require_count("n_breaks", n_breaks, 0, MAX_REGIMES - 1)
        stay = require_pair("stay", DEFAULT_STAY if stay is None else stay)
        builder, regimes = Builder(name, sampler), np.arange(n_breaks + 1)
        self.dim = builder.regime_dim(n_breaks + 1)
        self._weights = pt.ones(1)
        if n_breaks:
            dim = builder.coordinate("break", regimes[1:])
            stays = builder.free("stay", pm.Beta.dist(*floats(*stay), shape=n_breaks), 0.98, dim)
            leaves = pt.maximum(1 - stays, LEAST_LEAVE)
            self._weights = pt.concatenate([1 - leaves, np.ones(1), leaves])
            self.block = BreakBlock(*builder.fields, stay)
        edges = np.stack([np.r_[regimes, regimes[:-1]], np.r_[regimes, regimes[1:]]])
        self._layout = Layout(edges.astype(np.int64), regimes[:, None], n_breaks + 1)
        P = pt.zeros((n_breaks + 1, n_breaks + 1))[edges[0], edges[1]].set(self._weights)
        super().__init__(P, init=regimes == 0, end=n_breaks)

    def dynamics(self) -> Dynamics:
        return Dynamics(self.init, self._weights[None], self._layout)
