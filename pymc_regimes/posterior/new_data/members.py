"""Giving each series of a new panel the parameters that were fitted for it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_regimes._graph import NUMPY_MODE, shape_of, substitute
from pymc_regimes._typing import Floats, Ints, Tensor
from pymc_regimes.distributions.checks import probe
from pymc_regimes.inputs import Data, Labels, are_unnamed


def with_data(tensors: Sequence[Tensor], arrays: Mapping[Tensor, Floats]) -> list[Tensor]:
    """Give data variables new values within a graph."""
    constants = {
        variable: variable.type.filter_variable(pt.constant(values.astype(variable.dtype)))
        for variable, values in arrays.items()
    }
    return substitute(tensors, constants)


def match_members(
    model: pm.Model,
    process: Any,
    fitted: Labels,
    data: Data,
    arrays: Mapping[Tensor, Floats],
    by_series: Sequence[Tensor],
    doubtful: Sequence[Tensor],
) -> tuple[list[Tensor], Data]:
    """Give the process's tensors for new data, and those data in the order that suits them.

    ``arrays`` are new values of data variables. The first axis of those in ``by_series`` runs over
    the new series, though for the ``doubtful`` ones only its length says so.
    """
    members, n_fitted = _find_members(data.labels, fitted), fitted.shape[0]
    if members is None or np.array_equal(members, np.arange(n_fitted)):
        return with_data(process.tensors, arrays), data
    if np.array_equal(np.sort(members), np.arange(n_fitted)) and not doubtful:
        order = members.argsort()
        arrays = {x: values[order] if x in by_series else values for x, values in arrays.items()}
        return with_data(process.tensors, arrays), data.take_series(order)
    if not _has_own_parameters(model, process, n_fitted, by_series):
        return with_data(process.tensors, arrays), data
    if (members < 0).any():
        raise ValueError(
            f"observed has the new series {data.labels.name_of(int(members.argmin()))!r}, but the "
            f"model has parameters for each of {[fitted.name_of(n) for n in range(n_fitted)]} and "
            "none for that one. Leave it out, or fit a model that includes it."
        )
    if doubtful and len(members) == n_fitted:
        raise ValueError(
            f"observed holds the series in another order than the fit, and {doubtful[0].name!r} "
            "in data may follow either. Label it by series, or give observed in the fitted order."
        )
    return _for_members(process, members, n_fitted, arrays, by_series), data


def _find_members(new: Labels, fitted: Labels) -> Ints | None:
    """Number new series by their names among the fitted ones, or -1; None if names cannot tell."""
    if len(fitted.shape) != 2 or len(new.shape) != 2 or new.series is None:
        return None
    places = {fitted.name_of(n): n for n in range(fitted.shape[0])}
    members = np.array([places.get(name, -1) for name in new.series.tolist()])
    if len(places) < fitted.shape[0] or not new.series.is_unique:
        return None
    return None if are_unnamed(new.series, fitted.series) and (members < 0).any() else members


def _has_own_parameters(
    model: pm.Model, process: Any, n_series: int, by_series: Sequence[Tensor]
) -> bool:
    """Tell whether the series differ in more than the data variables in ``by_series``."""
    found: list[Tensor] = []

    def collect(x: Tensor) -> Tensor:
        found.append(x)
        return x

    process.map_series(collect)
    found = [x for x in found if shape_of(x)[0] == n_series > 1]
    if not all(set(by_series) & set(ancestors([x], blockers=model.basic_RVs)) for x in found):
        return True
    # What depends on those alone follows them to any number of series.
    wider = {x: x.eval(mode=NUMPY_MODE)[[0] * (n_series + 1)] for x in by_series}
    try:
        return bool(found) and any(
            len(x) == n_series for x in probe(model, with_data(found, wider))[0]
        )
    except (ValueError, AssertionError, IndexError):
        return True


def _for_members(
    process: Any,
    members: Ints,
    n_series: int,
    arrays: Mapping[Tensor, Floats],
    by_series: Sequence[Tensor],
) -> list[Tensor]:
    """Give the process's tensors for some of the fitted series, with their new data."""
    slots = np.zeros(n_series, dtype=np.int64)  # absent series borrow the first one's data
    slots[members] = np.arange(len(members))
    spread = {x: values[slots] if x in by_series else values for x, values in arrays.items()}
    whole = process.moved_to(with_data(process.tensors, spread), process.labels, None)
    chosen = whole.map_series(lambda x: x[members] if shape_of(x)[0] == n_series else x)
    return [
        with_data([original], arrays)[0] if after is before else after
        for original, before, after in zip(process.tensors, whole.tensors, chosen, strict=True)
    ]
