"""Adding a block's variables to the model, marked so that `pm.sample` finds our steps."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import convert_dims
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import SimplexTransform

from pymc_regimes._graph import recipe, shape_of
from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.priors import distribution_of
from pymc_regimes.blocks.slots import OpenAxes, fill_slots
from pymc_regimes.blocks.specification import Axis, Parameter, Prior, Support
from pymc_regimes.distributions.chain import Chain
from pymc_regimes.distributions.regime_names import find_regime_dim
from pymc_regimes.distributions.registration import register_variable
from pymc_regimes.inputs import require_choice
from pymc_regimes.ops.simplex import Simplex

Sampler = Literal["gibbs", "nuts"]
#: By the name of PyMC's default transform.
_SUPPORTS: dict[str | None, Support] = {
    None: "real",
    "log": "positive",
    "logodds": "probability",
    "simplex": "simplex",
    "covariance": "covariance",
    "circular": "angle",
}


class BlockRV(SymbolicRandomVariable):
    """An ordinary prior, marked as a block's so that `pm.sample` offers it to our steps.

    The inputs are the prior and the initial value. With ``is_root``, the prior is that of
    the variable's square. With an ``origin``, rows are lines, and the prior has each one's
    height there in place of its intercept.
    """

    default_output = 0

    def __init__(self, *args: Any, title: str, is_root: bool, origin: Any, **kwargs: Any) -> None:
        self.is_root, self.origin = is_root, origin
        self._print_name = (title, rf"\operatorname{{{title}}}")
        super().__init__(*args, name=title, **kwargs)

    def dist_params(self, node: Any) -> tuple[Tensor, ...]:
        prior = node.inputs[0].owner
        return tuple(prior.op.dist_params(prior))


def _shear(rows: Tensor, origin: Any) -> Tensor:
    """Move intercepts to another origin, which changes no volume."""
    return rows[..., 0].inc(rows @ origin) if np.any(origin) else rows


@_logprob.register(BlockRV)
def _block_logprob(op: BlockRV, values: Any, prior: Tensor, start: Tensor, **kwargs: Any) -> Tensor:
    [value] = values
    if None in op.output_types[0].shape:
        value = fill_slots(value, start)
    if not op.is_root:
        value = _shear(value, op.origin)
        return pm.logp(prior, value)
    return pt.switch(value > 0, pm.logp(prior, value**2) + pt.log(2 * value), -np.inf)


@_support_point.register(BlockRV)
def _block_support_point(op: BlockRV, rv: Tensor, prior: Tensor, start: Tensor) -> Tensor:
    return start


def block_variable(
    prior: Tensor, start: np.ndarray, is_root: bool, origin: Any, open_axes: Sequence[int] = ()
) -> Tensor:
    """Make a `BlockRV`, whose type leaves the length of any ``open_axes`` unstated."""
    inner = prior.type(), pt.tensor(dtype=prior.dtype, shape=start.shape)
    value = pt.sqrt(inner[0]) if is_root else _shear(inner[0].copy(), -origin)
    value = pt.specify_shape(value, start.shape)
    op = BlockRV(
        list(inner),
        [OpenAxes(open_axes)(value) if open_axes else value],
        ndim_supp=prior.owner.op.ndim_supp,
        title=("Root" if is_root else "") + prior.owner.op._print_name[0],
        is_root=is_root,
        origin=origin,
    )
    return op(prior, pt.constant(start))


class Builder:
    """Adds a block's variables and coordinates to the model in context.

    Attributes
    ----------
    slot_dims : the dimensions that `condition` cuts down to the regimes in use
    """

    def __init__(self, name: str, sampler: Sampler) -> None:
        if not isinstance(name, str):
            raise TypeError(f"The first argument is the block's name, not {name!r}.")
        require_choice("sampler", sampler, ("gibbs", "nuts"))
        self.model = pm.modelcontext(None)
        self.name, self.wants_gibbs = name, sampler == "gibbs"
        self.parameters: dict[str, Parameter] = {}
        self.recipes: dict[str, list[str]] = {}
        self.slot_dims: set[str | None] = set()
        self._axes: dict[str | None, Axis] = {}
        self._tensors: dict[str, Tensor] = {}

    @property
    def fields(self) -> tuple[str, dict[str, Parameter], dict[str, list[str]], bool]:
        """The fields that every `Block` begins with."""
        return self.model.name_for(self.name), self.parameters, self.recipes, self.wants_gibbs

    def coordinate(self, role: str, values: Any, axis: Axis = "other") -> str:
        """Add a dimension, and return its name."""
        dim = self.model.name_for(f"{self.name}_{role}")
        self.model.add_coord(dim, list(values))
        self._axes[dim] = axis
        return dim

    def regime_dim(self, n_regimes: int, chain: Chain | None = None) -> str:
        """Find the dimension that runs over regimes, or add one."""
        dim = None if chain is None else chain.dim
        if dim is None:
            own = [] if chain is None else self.model.named_vars_to_dims.get(chain.P.name, ())[-2:]
            dim = find_regime_dim(self.model, n_regimes, [self.name, *own])
        dim = dim or self.coordinate("state", range(n_regimes))
        self._axes[dim] = "regime"
        return dim

    def free(
        self,
        role: str,
        prior: Prior | Tensor,
        start: Any,
        dims: Any = None,
        *,
        origin: Any = 0.0,
        **details: Any,
    ) -> Tensor:
        """Add the free variable ``{name}_{role}``; ``details`` are fields of its `Parameter`.

        A prior that no `Prior` can express is given as a PyMC distribution.
        """
        dims, declared = convert_dims(dims), prior if isinstance(prior, Prior) else None
        axes = tuple(self._axes.get(dim, "other") for dim in dims or ())
        law = distribution_of(prior, axes, self._tensors) if isinstance(prior, Prior) else prior
        start = np.array(np.broadcast_to(start, shape_of(law)), dtype=law.dtype)
        transform = _default_transform(law.owner.op, law)
        transform = Simplex() if isinstance(transform, SimplexTransform) else transform
        open_axes, is_root = self._open_axes(dims), bool(declared and declared.is_of_square)
        rv = block_variable(law, start, is_root, origin, open_axes)
        name = f"{self.name}_{role}"
        rv = register_variable(self.model, rv, name, dims=dims, default_transform=transform)
        support = "whole" if "int" in law.dtype else _SUPPORTS[transform and transform.name]
        details = {"name": role, "start": start, "prior": declared} | details
        self.parameters[role] = Parameter(support, axes, rv.name, **details)
        self._tensors[role] = fill_slots(rv, start) if open_axes else rv
        return self._tensors[role]

    def derived(self, role: str, value: Tensor, dims: Any) -> Tensor:
        """Add the deterministic variable ``{name}_{role}``."""
        axes, name = self._open_axes(dims), f"{self.name}_{role}"
        variable = pm.Deterministic(name, OpenAxes(axes)(value) if axes else value, dims=dims)
        self.recipes[variable.name] = recipe(self.model, variable)
        self._tensors[role] = fill_slots(variable, value) if axes else variable
        return self._tensors[role]

    def _open_axes(self, dims: Any) -> list[int]:
        return [axis for axis, dim in enumerate(convert_dims(dims) or ()) if dim in self.slot_dims]


def read_order(order: Any, is_exchangeable: bool = True) -> str | None:
    """Check a chain's ``order``, as far as can be done before its likelihood is known."""
    if order is not None and not isinstance(order, str):
        raise TypeError(f'order must be "mean", "sigma" or the name of a predictor, not {order!r}.')
    if order is not None and not is_exchangeable:
        raise ValueError(
            "order renumbers the regimes, but this chain's prior already tells them apart. Leave "
            "order out, or give every regime the same prior."
        )
    return order
