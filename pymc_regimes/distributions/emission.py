"""What a likelihood must provide to be filtered, scored, simulated and forecast."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._graph import shape_of, without_random_shapes
from pymc_regimes._typing import Tensor
from pymc_regimes.inputs import Data
from pymc_regimes.trellis import Layout


class Part(NamedTuple):
    """An emission with its inputs and values; ``column`` says which stream, if it is one."""

    emission: "Emission"
    inputs: Sequence[Tensor]
    value: Tensor
    column: int | None = None


class LinearForm(NamedTuple):
    """A series as x[t] = c + A x[t - 1] + N(0, Q) and y[t] = d + C x[t] + N(0, diag R).

    These six are (..., 1 or time, 1 or component, row, column), as tensors or arrays. A component
    is a regime, unless ``log_shares`` divides each regime into several.

    Attributes
    ----------
    mean, cov : by regime, of the first row's state. Without them, the first `Emission.lags` values
        must fix it
    own : variable by lag: what each variable's own earlier values add to it
    nu : if given, the state's shocks are Student's
    """

    A: Any
    c: Any
    Q: Any
    C: Any
    d: Any
    R: Any
    mean: Any = None
    cov: Any = None
    log_shares: Any = None
    own: Any = None
    nu: Any = None

    @classmethod
    def of_autoregression(cls, c: Tensor, slopes: Tensor, cov: Tensor, d: Tensor) -> "LinearForm":
        """Give the form of y - d = c + slopes @ (its lags) + N(0, cov); the state is the lags."""
        size, m = cov.type.shape[-1], max(slopes.type.shape[-1], cov.type.shape[-1])
        top, shift = np.eye(m, size), np.eye(m, k=-size)
        A = top @ slopes + shift if slopes.type.shape[-1] else pt.constant(shift)
        parts = A, top @ c[..., None], top @ cov @ top.T, top.T, d[..., None], np.zeros((size, 1))
        return cls(*(pt.atleast_Nd(pt.as_tensor(x), n=4) for x in parts))


class Emission(ABC):
    """The law of an observation given the trellis state and the observations before it.

    An emission holds settings only. Its parameters arrive as ``inputs``, the inputs of the
    random variable, so that it survives PyMC's cloning of the model.
    """

    #: Shown when the model is printed.
    title: str
    #: The axes of one observation.
    event_ndim: int = 0
    #: How many earlier observations the law takes as given. It may depend on all before them too.
    lags: int = 0
    #: How many earlier regimes the law depends on.
    memory: int = 0
    #: Whether its table depends on the chain too; see `Process.law_inputs`.
    uses_chain: bool = False
    #: Whether some parameters may be the user's own, even though it belongs to a block.
    takes_own_parameters: bool = False
    #: The values at which a block's density has a mass of its own.
    masses: tuple[float, ...] = ()

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The names of the variables, if each is a stream with a law of its own."""
        return ()

    @property
    def reach(self) -> int:
        """How many earlier rows its `full_table` needs, beside what the first has `carried`."""
        return self.lags

    @abstractmethod
    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        """Name the family in a way that is stable between releases: saved fits record it."""

    @abstractmethod
    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, tuple[Tensor, int]]:
        """Name the tensors that broadcast to (series, time, regime), with their extra axes.

        A count of -1 marks a tensor without the regime axis.
        """

    @abstractmethod
    def laws(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> list[Tensor]:
        """Give the conditional laws: one per state, or a single one with a last axis of states."""

    @abstractmethod
    def simulate(
        self, inputs: Sequence[Tensor], regimes: Tensor, given: Tensor | None, noise: Tensor
    ) -> Tensor:
        """Draw a series along a path, keeping whatever is not NaN in ``given``.

        ``inputs`` have been through `resize`; ``noise`` is standard normal.
        """

    def resize(self, inputs: Sequence[Tensor], shape: Sequence[Tensor], n_regimes: int) -> list:
        """Prepare the inputs for drawing series of the given (series, time) shape."""
        return list(inputs)

    def from_step(self, inputs: Sequence[Tensor], start: int) -> list | None:
        """Give the inputs of the series from ``start`` on, so that a forecast can skip the rest.

        That needs a law which forgets all but its `lags`. With None, all of it is simulated.
        """
        return None

    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm | None:
        """Give it as a linear model, if it is one in which a value can tell of others' gaps."""
        return None

    def full_table(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> Tensor | None:
        """Tabulate all that the rows say of the regimes, if some without a term say anything."""
        return None

    def carried(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> Tensor | None:
        """Tabulate by time what the law keeps of all earlier rows, if it needs more than `lags`."""
        return None

    def resumed(self, inputs: Sequence[Tensor], carried: Tensor | None) -> tuple["Emission", list]:
        """Give the emission and inputs of rows from the midst of a series, whose gaps are unknown.

        ``carried`` is the first one's row of `carried`.
        """
        return self, list(inputs)

    def map_series(self, inputs: Sequence[Tensor], function: Callable[[Tensor], Tensor]) -> list:
        """Apply a function to each parameter of a panel whose first axis is for the series."""
        return list(inputs)

    def event_shape(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Give the shape of one observation."""
        return ()

    def dtype(self, inputs: Sequence[Tensor]) -> str:
        """Give the type of the observations."""
        return "float64"

    def parts(self, inputs: Sequence[Tensor], value: Tensor) -> list[Part]:
        """Split it into pieces that are independent given the state, and each have `laws`."""
        return [Part(self, inputs, value)]

    def own_moments(self, inputs: Sequence[Tensor]) -> list[Tensor] | None:
        """Give each regime's level and variance, if its `memory` keeps `laws` from showing them."""
        return None

    def check_data(self, data: Data, argument: str) -> None:  # noqa: B027
        """Refuse observations that it could not emit whatever its parameters."""

    def is_scored(self, value: Tensor) -> Tensor:
        """Mark the times that have a likelihood term."""
        return ~pt.isnan(value).all(axis=tuple(range(value.ndim - self.event_ndim, value.ndim)))

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Tensor | None = None
    ) -> Tensor:
        """Tabulate the log density of ``value`` by time and state; gaps may hold anything.

        Lags are taken from ``history``, which by default is ``value`` itself.
        """
        return self.tabulate(pm.logp, inputs, value, layout, history)

    def log_cdfs(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> Tensor:
        """Tabulate the log probability of at most ``value``, for each variable by itself."""
        return self.tabulate(_marginal_logcdf, inputs, value, layout)

    def fill_gaps(self, value: Tensor) -> Tensor:
        """Put a value in each gap at which the density and its gradient are finite."""
        return pt.switch(pt.isnan(value), 0.0, value)

    def tabulate(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        inputs: Sequence[Tensor],
        value: Tensor,
        layout: Layout,
        history: Tensor | None = None,
    ) -> Tensor:
        """Apply a function of a law and a value, such as ``pm.logcdf``, by time and state."""
        laws = self.laws(inputs, value if history is None else history, layout)
        state_axis, value = value.ndim - self.event_ndim, self.fill_gaps(value)
        if laws[0].ndim > value.ndim:
            table = function(laws[0], pt.expand_dims(value, state_axis))
        else:
            table = pt.stack([function(law, value) for law in laws], state_axis)
        return without_random_shapes(table)


def steps_from(x: Tensor, start: int, n_later_axes: int) -> Tensor:
    """Drop the first steps of a parameter, if it varies along the axis before the last few."""
    axis = x.ndim - 1 - n_later_axes
    return x if axis < 0 or shape_of(x)[axis] == 1 else x[*[slice(None)] * axis, start:]


def log_cdf_of(law: Tensor, x: Tensor) -> Tensor:
    """Do as ``pm.logcdf``, at any real ``x``; or raise NotImplementedError."""
    if isinstance(law.owner.op, pm.AsymmetricLaplace):  # PyMC has none
        rate, kappa, mu = law.owner.op.dist_params(law.owner)
        z, total = rate * (x - mu), 1 + kappa**2
        return pt.switch(
            z < 0, z / kappa + pt.log(kappa**2 / total), pt.log1p(-pt.exp(-kappa * z) / total)
        )
    if isinstance(law.owner.op, pm.MvStudentT):  # of each variable by itself
        nu, mu, scale = law.owner.op.dist_params(law.owner)
        law = pm.StudentT.dist(nu[..., None], mu=mu, sigma=pt.diagonal(scale, 0, -2, -1) ** 0.5)
    is_between_counts = x.dtype.startswith("float") and not law.dtype.startswith("float")
    try:
        return pm.logcdf(law, (pt.floor(x) if is_between_counts else x).astype(law.dtype))
    except TypeError as error:  # some take one number at a time
        raise NotImplementedError(str(error)) from error


def _marginal_logcdf(law: Tensor, value: Tensor) -> Tensor:
    if isinstance(law.owner.op, pm.MvNormal):
        mean, cov = law.owner.op.dist_params(law.owner)
        law = pm.Normal.dist(mean, pt.sqrt(pt.diagonal(cov, axis1=-2, axis2=-1)), shape=law.shape)
    return log_cdf_of(law, value) + pt.zeros(law.shape)
