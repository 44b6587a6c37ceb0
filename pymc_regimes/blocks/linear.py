"""Linear predictors: their coefficients' names, priors and selection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable

from pymc_regimes._graph import NUMPY_MODE
from pymc_regimes._typing import Bools, Floats, Ints, Lags, Tensor
from pymc_regimes.blocks.builder import Builder
from pymc_regimes.blocks.scales import scales_of
from pymc_regimes.blocks.specification import Of, Prior, Product
from pymc_regimes.inputs import (
    Data,
    Predictors,
    as_labelled,
    by_label,
    longest,
    read_predictors,
    require_between,
)

if TYPE_CHECKING:
    from pymc_regimes.blocks.likelihood import LikelihoodBuilder

INTERCEPT = "intercept"
_EFFECT_IN_SDS = 2.5
_PARTS_DIMS = {"own_coef": "own_predictor", "shared_coef": "shared_predictor"}


@dataclass(frozen=True, eq=False)
class Linear:
    """An intercept, the columns of a table and some lags, with a normal prior on each.

    Attributes
    ----------
    data : the name of the model's data variable that holds the table, if there is one
    mean, scale : the prior, by coefficient
    inclusion : each term's prior probability of being in, if they are selected
    origin : by coefficient; the intercept's prior is for the line's height at these predictors
    switches : by coefficient, if they are held in two variables: the regimes' own, and the shared.
        The free intercept is then the height at the origin
    terms : as in `Predictors`; by default each column is a term
    by_regime : the prior's mean and scale, regime by coefficient, if they tell the regimes apart
    """

    data: str | None
    columns: tuple[str, ...]
    lags: Lags
    mean: Floats
    scale: Floats
    inclusion: Floats | None = None
    origin: Floats | float = 0.0
    switches: Bools | None = None
    terms: tuple[str, ...] = field(default=(), kw_only=True)
    by_regime: tuple[Floats, Floats] | None = field(default=None, kw_only=True)

    @property
    def names(self) -> list[str]:
        return coefficient_names(self.columns, self.lags)

    @property
    def role(self) -> str:
        """The role of the free coefficients. Under selection, those left out follow the prior."""
        return "coef" if self.inclusion is None else "slab"

    @property
    def parts(self) -> dict[str, Ints]:
        """Number the coefficients that each free variable holds, by its role."""
        if self.switches is None:
            return {self.role: np.arange(self.mean.size)}
        parts = {"own_coef": self.switches, "shared_coef": ~self.switches}
        return {role: np.flatnonzero(x) for role, x in parts.items() if x.any()}

    @property
    def choices(self) -> tuple[str, ...]:
        """The terms that selection takes in or leaves out, each with all its columns."""
        return tuple(dict.fromkeys(self.terms or self.columns))

    @property
    def flags(self) -> Ints:
        """Number each coefficient's term among the choices, or -1 if it is always in."""
        flags = np.full(self.mean.size, -1)
        if self.inclusion is not None:
            flags[1 : 1 + len(self.columns)] = pd.Index(self.terms or self.columns).factorize()[0]
        return flags

    @property
    def log_odds(self) -> Floats:
        """Each choice's prior log odds of being in; empty without selection."""
        chances = np.empty(0) if self.inclusion is None else self.inclusion
        with np.errstate(divide="ignore"):
            return np.log(chances / (1 - chances))

    def table(self, model: pm.Model) -> Floats | None:
        """Give the predictors' present values as (..., time, column), if there are any."""
        return None if self.data is None else table_values(model[self.data])


@dataclass(frozen=True, eq=False)
class Level(Linear):
    """A line with an intercept alone, which the variable in the role ``held_by`` holds."""

    held_by: str = "mu"

    @classmethod
    def of(cls, name: str, switches: bool) -> "Level":
        """Describe a parameter that `add_switching` has added."""
        role, split = (name, None) if switches else (f"shared_{name}", np.zeros(1, bool))
        return cls(None, (), (), np.zeros(1), np.ones(1), switches=split, held_by=role)

    @property
    def parts(self) -> dict[str, Ints]:
        return {self.held_by: np.arange(1)}


@dataclass(frozen=True, eq=False)
class Bearing(Linear):
    """A line of angles. Its height is a variable of its own, with a von Mises prior.

    That prior's concentration is one over the square of the intercept's ``scale``.
    """

    @property
    def parts(self) -> dict[str, Ints]:
        assert self.switches is not None
        height = {"direction" if self.switches[0] else "shared_direction": np.arange(1)}
        return height | {role: x[x > 0] for role, x in super().parts.items() if x.any()}


def table_values(variable: Tensor) -> Floats:
    """Read a data variable of predictors, shared or frozen, as (..., time, column)."""
    if isinstance(variable, SharedVariable):
        values = variable.get_value()
    else:
        values = variable.data if isinstance(variable, Constant) else variable.eval(mode=NUMPY_MODE)
    values = np.array(values, dtype=np.float64, order="C")
    return values[:, None] if values.ndim == 1 else values


def coefficient_names(columns: Sequence[str], lags: Lags) -> list[str]:
    return [INTERCEPT, *columns, *(f"lag {lag}" for lag in lags)]


def terms_by_name(predictors: Predictors | None, lags: Lags) -> dict[str, Ints]:
    """Give the positions of the coefficients that each name which a user may give stands for."""
    columns = predictors.names if predictors else ()
    names = coefficient_names(columns, lags)
    terms = {name: np.array([i]) for i, name in enumerate(names)}
    owners = np.array(predictors.terms if predictors else (), object)
    terms |= {name: 1 + np.flatnonzero(owners == name) for name in owners}
    if lags:
        terms.setdefault("lags", np.arange(1 + len(columns), len(names)))
    return terms


def read_table(table: Any, argument: str, lags: Lags = ()) -> Predictors | None:
    """Read a block's predictors, if it has any."""
    if table is None:
        return None
    read = _read_data_variable if isinstance(table, Variable) else read_predictors
    predictors = read(table, argument)
    for name in {*predictors.names, *predictors.terms} & set(coefficient_names((), lags)):
        raise ValueError(f"{argument} has a column named {name!r}, which the block adds. Drop it.")
    return predictors


def _read_data_variable(variable: Tensor, argument: str) -> Predictors:
    """Read a ``pm.Data``, labelled by the coordinates of its dims."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None or variable not in model.data_vars or not 1 <= variable.ndim <= 3:
        raise TypeError(
            f"Give {argument} as an array, a data frame or a pm.Data of this model, with axes "
            "(time,), (time, column) or (series, time, column); not a tensor of another kind."
        )
    values = table_values(variable)
    axes = ("series", "time", "column")[-values.ndim :]
    dims = model.named_vars_to_dims.get(variable.name, ())
    coords = {
        axis: pd.Index(list(model.coords[dim]))
        for axis, dim in zip(axes, dims, strict=False)
        if model.coords.get(dim) is not None
    }
    return replace(read_predictors(xr.DataArray(values, coords, axes), argument), source=variable)


def column_moments(predictors: Predictors | None) -> tuple[Floats, Floats]:
    """Give each column's mean and standard deviation, for a default prior."""
    if predictors is None:
        return np.empty(0), np.empty(0)
    rows = predictors.complete_rows
    for name, column in zip(predictors.names, rows.T, strict=True):
        if column.size == 0 or np.ptp(column) == 0:
            raise ValueError(
                f"Column {name!r} of {predictors.argument} is constant, so it has no scale to "
                "set a prior from. Drop it: the intercept is added for you."
            )
    return rows.mean(0), rows.std(0)


def unit_free_scales(means: Floats, sds: Floats, intercept: float, slope: float) -> Floats:
    """Give prior scales under which a one-sd move in any predictor has the same effect.

    The intercept's is widened by as much as the slopes can shift it at the predictors' means.
    """
    return np.r_[np.hypot(intercept, slope * np.linalg.norm(means / sds)), slope / sds]


def per_coefficient(argument: str, value: Any, names: Sequence[str], low: float = 0.0) -> Floats:
    """Spread a number, or check a vector or match its labels, over the coefficients."""
    value = by_label(argument, value, names)
    require_between(argument, value, low)
    if np.shape(value) not in ((), (len(names),)):
        raise ValueError(
            f"{argument} has shape {np.shape(value)}. Give one number, or one for each of {names}."
        )
    return np.array(np.broadcast_to(value, len(names)), dtype=np.float64)


def read_inclusion(
    select: bool, inclusion: Any, force: Any, predictors: Predictors | None, builder: Builder
) -> Floats | None:
    """Give each term's prior probability of being in; None without selection."""
    if not select:
        return None
    if predictors is None or not builder.wants_gibbs:
        raise ValueError('select=True needs predictors to choose from, and sampler="gibbs".')
    names = list(dict.fromkeys(predictors.terms))
    if isinstance(inclusion := as_labelled(inclusion), pd.Series) and len(inclusion) < len(names):
        inclusion = dict.fromkeys(names, 0.5) | {str(name): x for name, x in inclusion.items()}
    probabilities = per_coefficient("inclusion", inclusion, names)
    if (probabilities > 1).any():
        raise ValueError(f"inclusion must be a probability above 0, not {inclusion!r}.")
    for column in [force] if np.isscalar(force) else force:
        probabilities[find_column(column, names, "force")] = 1.0
    return probabilities


def find_column(column: Any, names: Sequence[str], argument: str) -> int:
    """Number a column given by name or position."""
    if str(column) in names:
        return list(names).index(str(column))
    if isinstance(column, int | np.integer) and 0 <= column < len(names):
        return int(column)
    raise ValueError(f"{argument} names {column!r}, which is none of the columns {list(names)}.")


def add_table(builder: Builder, predictors: Predictors | None) -> tuple[Predictors, Tensor] | None:
    """Put the predictors in the model as data, where forecasts can replace them."""
    if predictors is None:
        return None
    if predictors.source is not None:
        return predictors, predictors.source
    return predictors, pm.Data(f"{builder.name}_{predictors.argument}", predictors.filled)


def add_coefficients(
    builder: Builder,
    linear: Linear,
    dims: Sequence[str],
    start: Floats,
    unit: float | Of = 1.0,
    shared_unit: float | Of = 1.0,
) -> Tensor:
    """Add ``{name}_coef``, with ``dims`` before the predictors', and the variables behind it.

    The prior scales are multiplied by ``unit``, or for shared coefficients by ``shared_unit``.
    """
    names = np.array(linear.names, object)

    def add_part(role: str, dims: Sequence[str], start: Floats, unit: Any, **options: Any) -> Any:
        terms = linear.parts[role]
        shape = tuple(len(builder.model.coords[dim]) for dim in dims)
        mean, scale = linear.mean, linear.scale
        if linear.by_regime is not None and len(dims) > 1:
            mean, scale = linear.by_regime
        if isinstance(linear, Bearing) and terms[0] == 0:  # it has no axis of predictors
            prior = Prior("VonMises", mean[..., 0], scale[..., 0] ** -2.0, shape=shape[:-1])
            return builder.free(role, prior, start[..., 0], dims[:-1] or None)[..., None]
        if linear.inclusion is not None:
            options["selected_by"] = "included", linear.flags[terms]
        prior = Prior("Normal", mean[..., terms], Product((scale[..., terms], unit)), shape=shape)
        return builder.free(role, prior, start[..., terms], dims, **options)

    whole = (*dims, builder.coordinate("predictor", names, "predictor"))
    if linear.switches is None:
        coef = add_part(linear.role, whole, start, unit, origin=linear.origin)
        if linear.inclusion is None:
            return coef
        return builder.derived("coef", _add_selection(builder, linear, coef), whole)

    coef = pt.zeros(start.shape)
    for role, terms in linear.parts.items():
        dim = whole[-1]
        if role in _PARTS_DIMS:
            dim = builder.coordinate(_PARTS_DIMS[role], names[terms], "predictor")
        if linear.switches[terms[0]]:
            part = add_part(role, [*dims, dim], start, unit)
        else:
            part = add_part(role, [dim], start.mean(0), shared_unit)
        coef = coef[:, terms].set(part)
    if linear.inclusion is not None:
        coef = _add_selection(builder, linear, coef)
    coef = coef[:, 0].inc(-coef @ np.broadcast_to(linear.origin, len(names)))
    return builder.derived("coef", coef, whole)


def _add_selection(builder: Builder, linear: Linear, coef: Tensor) -> Tensor:
    """Add ``{name}_included``, and make the coefficients that it leaves out zero."""
    column_dim = builder.coordinate("column", linear.choices)
    included = builder.free("included", Prior("Bernoulli", linear.inclusion), 1, column_dim)
    if len(linear.choices) < len(linear.columns):
        included = included[linear.flags[linear.flags >= 0]]
    return coef * pt.concatenate([np.ones(1), included, np.ones(len(linear.lags))])


def by_every_lag(slopes: Tensor, lags: Lags, width: int = 1) -> Tensor:
    """Put zeros in a last axis for the lags that are skipped; each has ``width`` slopes."""
    if len(lags) == longest(lags):
        return slopes
    return slopes @ np.kron(np.eye(longest(lags))[np.array(lags) - 1], np.eye(width))


def lag_fingerprint(lags: Lags) -> str:
    """Name the lags for a block's fingerprint, unless its emission's order says which they are."""
    return f"lags {list(lags)}" if len(lags) < longest(lags) else ""


def predict(coefficients: Tensor, table: tuple[Predictors, Tensor] | None) -> Tensor:
    """Combine the intercept and the table for each row of coefficients: (..., time, rows).

    The coefficients may have a first axis of series.
    """
    intercepts = coefficients[:, 0] if coefficients.ndim == 2 else coefficients[:, None, :, 0]
    if table is None:
        return intercepts
    rows = table[1][:, None] if table[1].ndim == 1 else table[1]
    slopes = coefficients[..., 1 : 1 + len(table[0].names)]
    return intercepts + rows.astype("float64") @ (slopes.T if slopes.ndim == 2 else slopes.mT)


def plain_prior(
    prior: Any, data: Data, table: tuple[Predictors, Tensor] | None, center: Callable[[Floats], Any]
) -> Linear:
    """Complete a prior's ``coef_mean`` and ``coef_scale``, which are in the data's own units."""
    predictors = table and table[0]
    columns = predictors.names if predictors else ()
    names = coefficient_names(columns, ())
    mean, scale = np.zeros(len(names)), prior.coef_scale
    if scale is None:
        scales = scales_of(data, type(prior).__name__)
        mean[0], effect = center(scales.values), _EFFECT_IN_SDS * scales.sd
        scale = unit_free_scales(*column_moments(predictors), effect, effect)
    if prior.coef_mean is not None:
        mean = per_coefficient("coef_mean", prior.coef_mean, names, -np.inf)
    return Linear(
        table and table[1].name, columns, (), mean, per_coefficient("coef_scale", scale, names)
    )


def for_sharing(mean: Floats, scale: Floats, origin: Floats, switches: Bools) -> list[Floats]:
    """Restate a prior's mean, scale and origin, so that a shared intercept is truly shared.

    It cannot make up for what a switching slope adds at the origin, which therefore goes to zero.
    """
    shifts = origin * switches * (not switches[0])
    widened = np.hypot(scale[0], np.linalg.norm(scale * shifts))
    return [np.r_[mean[0] - mean @ shifts, mean[1:]], np.r_[widened, scale[1:]], origin - shifts]


def link_prior(
    prior: Any,
    table: tuple[Predictors, Tensor] | None,
    switches: Bools,
    defaults: Callable[[], tuple[float, float, float]],
) -> Linear:
    """Complete a prior's ``coef_mean`` and ``coef_scale``, which are on the scale of a link.

    ``defaults`` gives the mean and sd of the line at the average predictors, and the sd of the
    effect of a one-sd move in any of them. What the user gives is for the line at zero.
    """
    predictors = table and table[0]
    columns = predictors.names if predictors else ()
    names = coefficient_names(columns, ())
    (mean, origin), scale = np.zeros((2, len(names))), prior.coef_scale
    if scale is None:
        (means, sds), (height, reach, effect) = column_moments(predictors), defaults()
        if prior.coef_mean is None:
            mean[0], origin[1:], scale = height, means, np.r_[reach, effect / sds]
        else:
            scale = unit_free_scales(means, sds, reach, effect)
    if prior.coef_mean is not None:
        mean = per_coefficient("coef_mean", prior.coef_mean, names, -np.inf)
    scale = per_coefficient("coef_scale", scale, names)
    mean, scale, origin = for_sharing(mean, scale, origin, switches)
    split = None if switches.all() else switches
    return Linear(table and table[1].name, columns, (), mean, scale, None, origin, split)


def centred_prior(
    builder: "LikelihoodBuilder",
    height: float,
    effect: float,
    switches: Bools,
    select: bool = False,
) -> Linear:
    """Make a prior that neither the predictors' units nor their levels sway.

    At the average predictors the line is ``Normal(height, effect**2)``, and a one-sd move in any
    of them changes it by ``Normal(0, effect**2)``.
    """
    table, (means, sds) = builder.table, column_moments(builder.predictors)
    mean, scale = np.r_[height, 0 * means], effect / np.r_[1.0, sds]
    mean, scale, origin = for_sharing(mean, scale, np.r_[0.0, means], switches)
    inclusion = read_inclusion(select, 0.5, (), builder.predictors, builder)
    held = table and table[1].name
    prior = mean, scale, inclusion, origin, switches
    return Linear(held, builder.columns, (), *prior, terms=builder.terms)
