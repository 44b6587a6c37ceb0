"""The linear Gaussian state-space model as a PyMC distribution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size, convert_shape
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.random.basic import normal

from pymc_regimes._compat import new_rng
from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.chain import as_float_tensor
from pymc_regimes.distributions.process import signature_of
from pymc_regimes.distributions.recording import History
from pymc_regimes.distributions.registration import (
    add_series,
    check_observed_shape,
    check_order,
    resolve_shape,
    unknown_length,
    without_column_axis,
)
from pymc_regimes.inputs import Labels, read_data
from pymc_regimes.ops.kalman import CORE_NDIMS, kalman_log_likelihood, simulate_state_space

_ARGUMENTS = ("A", "C", "Q", "R", "init_mean", "init_cov")


@dataclass(frozen=True, eq=False)
class System:
    """The six tensors, with the axes of `CORE_NDIMS` after any of series; it fixes no length."""

    tensors: list[Tensor]
    event_ndim: int
    labels: Labels | None = None

    @classmethod
    def of(cls, rv: Tensor) -> "System":
        return cls(rv.owner.inputs[2:], rv.owner.op.ndim_supp - 1, rv.owner.op.labels)

    @property
    def fingerprint(self) -> str:
        return f"state space {self.tensors[1].type.shape[-2:]}"

    @property
    def predictors(self) -> Mapping[str, tuple[str, tuple[str, ...]]]:
        return {}

    @property
    def coded(self) -> Mapping[str, Any]:
        return {}

    def map_series(self, function: Callable[[Tensor], Tensor]) -> list[Tensor]:
        """Give `tensors` with a function applied wherever a panel's series may differ."""
        pairs = zip(self.tensors, CORE_NDIMS, strict=True)
        return [function(x) if x.ndim == n + 1 else x for x, n in pairs]

    def moved_to(
        self, tensors: Sequence[Tensor], labels: Labels, continues: Labels | None
    ) -> "System":
        return System(list(tensors), self.event_ndim, labels)

    def random_variable(self, shape: Sequence[Any]) -> Tensor:
        """Make the random variable of series with the given (series, time) shape."""
        shape, static_shape = infer_static_shape(tuple(shape))
        outer = [new_rng(), pt.stack(shape).astype("int64"), *self.tensors]
        inner = rng, size, *system = [x.type() for x in outer]
        lengths = [size[i] if n is None else n for i, n in enumerate(static_shape)]
        n_variables, n_states = system[1].type.shape[-2:]
        rng, shocks = normal.make_node(rng, [*lengths, n_states], 0.0, 1.0).outputs
        rng, noise = normal.make_node(rng, [*lengths, n_variables], 0.0, 1.0).outputs
        draws = pt.specify_shape(
            simulate_state_space(system, shocks, noise), (*static_shape, n_variables)
        )
        op = StateSpaceRV(
            inner,
            [rng, draws if self.event_ndim else draws[..., 0]],
            extended_signature=signature_of(inner, self.event_ndim),
            name="StateSpace",
        )
        op.labels = self.labels
        return op(*outer)


class StateSpaceRV(SymbolicRandomVariable):
    """Its inputs are a generator, the (series, time) shape, and `System.tensors`."""

    labels: Labels | None = None
    built_with: Mapping[str, Any] = MappingProxyType({})  # as for `RegimeRV`
    history = History()
    _print_name = ("StateSpace", r"\operatorname{StateSpace}")

    def dist_params(self, node: Any) -> tuple[Tensor, ...]:
        return tuple(node.inputs[2:6])


@_logprob.register(StateSpaceRV)
def _state_space_logprob(
    op: StateSpaceRV, values: Any, rng: Tensor, shape: Tensor, *system: Tensor, **kwargs: Any
) -> Tensor:
    [value] = values
    value = value if op.ndim_supp == 2 else value[..., None]
    if (missing := shape.type.shape[0] + 1 - value.ndim) > 0:
        value = pt.broadcast_to(value, (*[shape[i] for i in range(missing)], *value.shape))
    variances = [pt.diagonal(system[i], axis1=-2, axis2=-1) >= 0 for i in (2, 3, 5)]
    return check_parameters(kalman_log_likelihood(system, value), *variances, msg="variances >= 0")


@_change_dist_size.register(StateSpaceRV)
def _change_state_space_size(
    op: StateSpaceRV, rv: Tensor, new_size: Any, expand: bool = False
) -> Tensor:
    shape = tuple(rv.owner.inputs[1])
    return replace(System.of(rv), labels=None).random_variable(
        (*new_size, *(shape if expand else shape[-1:]))
    )


@_support_point.register(StateSpaceRV)
def _state_space_support_point(
    op: StateSpaceRV, rv: Tensor, rng: Tensor, shape: Tensor, *system: Tensor
) -> Tensor:
    return pt.zeros((*tuple(shape), *system[1].type.shape[-2:-1] * (op.ndim_supp - 1)))


def sizes_of(A: Tensor, C: Tensor) -> tuple[int, int]:
    """Count the states and the variables."""
    size, n_variables = shape_of(pt.atleast_2d(A))[-1], shape_of(pt.atleast_2d(C))[-2]
    if size is None or n_variables is None:
        raise ValueError("The sizes of A and C are unknown. State them with pt.specify_shape.")
    return size, n_variables


def read_argument(argument: str, given: Tensor, size: int, n_variables: int) -> Tensor:
    """Give a tensor its full axes and static core shape, refusing what does not fit."""
    cores = {"C": (n_variables, size), "R": (n_variables,) * 2, "d": (n_variables,)}
    core = cores.get(argument, (size,) if argument in ("c", "init_mean") else (size, size))
    x, is_covariance = given, argument in ("Q", "R", "init_cov")
    if isinstance(x, Constant):
        _check_constant(argument, x.data, is_covariance)
    if x.ndim == 0 and argument != "C":
        x = x * (np.ones(core) if len(core) == 1 else np.eye(core[0]))
    elif x.ndim == 1 and is_covariance:
        x = pt.diag(x)
    x = pt.atleast_Nd(x, n=len(core) + (not argument.startswith("init")))
    if any(n not in (None, m) for n, m in zip(shape_of(x)[-len(core) :], core, strict=True)):
        raise ValueError(
            f"{argument} has shape {shape_of(given)}, but must end in {core}: "
            f"A gives {size} state(s), and C gives {n_variables} observed variable(s)."
        )
    x = pt.specify_shape(x, (None,) * (x.ndim - len(core)) + core)
    return (x + x.mT) / 2 if is_covariance else x


def _read_system(*arguments: Any) -> list[Tensor]:
    given = {key: as_float_tensor(x, key) for key, x in zip(_ARGUMENTS, arguments, strict=True)}
    sizes = sizes_of(given["A"], given["C"])
    return [read_argument(key, x, *sizes) for key, x in given.items()]


def _check_constant(argument: str, x: np.ndarray, is_covariance: bool) -> None:
    if not np.isfinite(x).all():
        raise ValueError(f"{argument} must be finite, but holds {x[~np.isfinite(x)][0]}.")
    if is_covariance and (x.ndim < 2 or x.shape[-1] == x.shape[-2]):
        least = x.min() if x.ndim < 2 else np.linalg.eigvalsh(x).min()
        if least < -1e-10 * abs(x).max() or (x.ndim >= 2 and not np.allclose(x, x.mT)):
            raise ValueError(
                f"{argument} must be a covariance: symmetric, with no negative variance."
            )


def _make_dist(system: System, shape: Any, size: Any = None) -> Tensor:
    # Only the four matrices have an axis of time.
    leading = [
        (*shape_of(x)[: x.ndim - n], *(shape_of(x)[-3:-2] if n == 3 else [1]))
        for x, n in zip(system.tensors, CORE_NDIMS, strict=True)
    ]
    if shape is None:
        shape = np.broadcast_shapes(*leading)
        series = shape[:-1] if size is None else convert_shape(size)
        return system.random_variable((*series, shape[-1] if shape[-1] > 1 else unknown_length()))
    shape = tuple(convert_shape(shape))[: -1 if system.event_ndim else None]
    lengths = [shape_of(pt.empty((n,)))[0] for n in shape]
    for argument, own in zip(_ARGUMENTS, leading, strict=True):
        if len(own) > len(lengths) or any(
            n not in (1, m) for n, m in zip(own[::-1], lengths[::-1], strict=False)
        ):
            raise ValueError(
                f"{argument} varies along axes of lengths {own}, which does not fit the "
                f"(series, time) shape {tuple(lengths)}."
            )
    return system.random_variable(shape)


class StateSpace(pm.Distribution):
    r"""A linear Gaussian series whose continuous state is summed out by a Kalman filter.

    .. math::

        x_t &= A x_{t-1} + w_t, & w_t &\sim N(0, Q) \\
        y_t &= C x_t + v_t, & v_t &\sim N(0, R)

    Parameters
    ----------
    name : str
    A, C, Q, R : array or tensor
        Of shapes ``(m, m)``, ``(d, m)``, ``(m, m)`` and ``(d, d)``. A number will do for a
        multiple of the identity, and a vector for a diagonal covariance or a single row of
        ``C``. Each may have axes of series and time in front; row ``t`` drives time ``t``.
        ``Q`` and ``R`` are covariances, not standard deviations, and may be singular.
    init_mean, init_cov : array or tensor
        The distribution of the state at the first observation.
    observed : optional
        Time by variable if ``d`` is above one. Any NaN is summed out.
    **kwargs
        ``dims``, ``shape`` and the other arguments of every PyMC distribution.

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     y = pr.StateSpace("y", 1, 1, 1469, 15099, init_mean=1000, init_cov=1e7, observed=flow)
    ...     round(pr.state_estimates()["mean"].sel(time=1970).item())
    798
    """

    rv_type = StateSpaceRV

    def __new__(
        cls, name: str, A: Any, C: Any, Q: Any, R: Any, *, init_mean: Any, init_cov: Any,
        observed: Any = None, dims: Any = None, shape: Any = None, size: Any = None, **kwargs: Any,
    ) -> Tensor:  # fmt: skip
        model, tensors = pm.modelcontext(None), _read_system(A, C, Q, R, init_mean, init_cov)
        system = System(
            tensors,
            event_ndim_of(
                tensors[1].type.shape[-2],
                np.shape(observed) if isinstance(observed, np.ndarray) else None,
            ),
        )
        if observed is not None and not isinstance(observed, Variable):
            observed = read_data(observed, "observed", multivariate=system.event_ndim > 0)
            system = replace(system, labels=observed.labels)
            varying = [
                x for x, t in zip(_ARGUMENTS[:4], tensors, strict=False) if shape_of(t)[-3] != 1
            ]
            check_order(model, observed.labels, varying, dims)
        elif observed is not None:
            observed = observed if system.event_ndim else without_column_axis(observed)
            check_order(
                model, Labels(shape_of(observed)[: observed.ndim - system.event_ndim]), [], dims
            )
        rv = _make_dist(system, resolve_shape(model, observed, dims, shape, size), size)
        if observed is not None:
            check_observed_shape(rv, name, observed)
        return add_series(model, rv, name, observed, dims, system.fingerprint, **kwargs)

    @classmethod
    def dist(
        cls,
        A: Any,
        C: Any,
        Q: Any,
        R: Any,
        *,
        init_mean: Any,
        init_cov: Any,
        shape: Any = None,
        size: Any = None,
    ) -> Tensor:
        """Make an unnamed series; ``shape`` is ``(series, time)``, then variables if several."""
        tensors = _read_system(A, C, Q, R, init_mean, init_cov)
        return _make_dist(
            System(tensors, event_ndim_of(tensors[1].type.shape[-2], convert_shape(shape))),
            shape,
            size,
        )


def event_ndim_of(n_variables: int, shape: Sequence[Any] | None) -> int:
    """Treat one variable as a scalar series, unless the data keep a last axis for it."""
    has_column = (
        shape is not None and len(shape) > 1 and isinstance(shape[-1], int) and shape[-1] == 1
    )
    return int(n_variables > 1 or has_column)
