"""The two readings of a declared `Prior`: as a PyMC distribution, and as a table for kernels."""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm

from pymc_regimes import kernels
from pymc_regimes._typing import Ints, Tensor
from pymc_regimes.blocks.specification import (
    COMPILED_PRIORS,
    Axis,
    Of,
    Parameter,
    Prior,
    Product,
    Sum,
)


def floats(*values: Any) -> list[np.ndarray]:
    """Convert to double precision; PyTensor would hold a round number in single."""
    return [np.asarray(value, dtype=np.float64) for value in values]


def distribution_of(prior: Prior, axes: Sequence[Axis], tensors: Mapping[str, Tensor]) -> Tensor:
    """Make the PyMC distribution, given the block's earlier variables by name."""

    def read(term: Any) -> Any:
        if not isinstance(term, Of):
            return term
        x = tensors[term.name] if term.power == 1 else tensors[term.name] ** term.power
        if x.ndim == 0 or tuple(axes) == ("regime",):
            return x
        return x[:, None] if "regime" in axes else x[0]

    arguments = floats(prior.first)
    if isinstance(prior.second, Sum | Product):
        combine = operator.add if isinstance(prior.second, Sum) else operator.mul
        arguments.append(reduce(combine, map(read, prior.second.terms)))
    elif prior.second is not None:
        arguments += floats(prior.second)
    return getattr(pm, prior.distribution).dist(*arguments, shape=prior.shape)


def places_of(values: Mapping[str, Any]) -> dict[str, Ints]:
    """Say where each of a block's values lies in the one vector that holds them all."""
    places, start = {}, 0
    for role, x in values.items():
        places[role] = start + np.arange(np.size(x)).reshape(np.shape(x))
        start += np.size(x)
    return places


def prior_record(parameters: Mapping[str, Parameter], values: Any, **fields: Any) -> Any:
    """Lay the priors out entry by entry, for `numerics.priors`; -1 stands for no entry."""
    places = places_of({role: x.start for role, x in parameters.items()})
    named = {x.name: places[role] for role, x in parameters.items()}
    kinds, regimes, flags, addends = np.full((4, values.size), -1)
    factors, powers = np.full((values.size, 2), -1), np.ones((values.size, 2))
    arguments, is_of_square = np.ones((values.size, 2)), np.zeros(values.size, bool)
    for role, parameter in parameters.items():
        prior, own = parameter.prior, places[role]
        assert prior is not None
        arguments[own, 0] = prior.first
        if prior.distribution not in COMPILED_PRIORS:
            continue  # the block's own kernel adds it
        kinds[own] = COMPILED_PRIORS.index(prior.distribution)
        is_of_square[own] = prior.is_of_square
        for axis in parameter.regime_axes:
            regimes[own] = np.indices(own.shape)[axis]
        if parameter.selected_by is not None:
            chooser, numbers = parameter.selected_by
            flags[own] = np.where(numbers < 0, -1, places[chooser][numbers])

        terms = getattr(prior.second, "terms", [1.0 if prior.second is None else prior.second])
        constants = [x for x in terms if not isinstance(x, Of)]
        is_sum = isinstance(prior.second, Sum)
        arguments[own, 1] = sum(constants) if is_sum else reduce(operator.mul, constants, 1.0)
        for j, term in enumerate(x for x in terms if isinstance(x, Of)):
            parents = named[term.name].ravel()
            parents = parents[regimes[own] if parents.size > 1 else 0]
            if is_sum:
                addends[own] = parents
            else:
                factors[own, j], powers[own, j] = parents, term.power
    links = {"flags": flags, "addends": addends, "factors": factors, "powers": powers}
    laws = {"kinds": kinds, "arguments": arguments, "is_of_square": is_of_square}
    return kernels.compiler.record.Record(values=values, regimes=regimes, **links, **laws, **fields)
