"""Finding mistakes while the model is being written, when they can still be named."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import IntervalTransform
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_regimes._evaluator import Evaluator
from pymc_regimes._graph import NUMPY_MODE, is_distribution, parents, shape_of
from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.chain import Chain
from pymc_regimes.distributions.emission import Emission, Part
from pymc_regimes.distributions.process import Process
from pymc_regimes.inputs import Labels, users_level

_N_PROBES = 3


def _parameters(
    chain: Chain, emission: Emission, inputs: Sequence[Tensor]
) -> dict[str, tuple[Tensor, int]]:
    own = {"P": (chain.P, 1), "init": (chain.init[..., None, :], 0)}
    return own | emission.parameters(inputs)


def broadcast_shape(chain: Chain, emission: Emission, inputs: Sequence[Tensor]) -> tuple[Any, ...]:
    """Infer (series, time) lengths from the parameters; time is None if nothing varies in it."""
    lengths: dict[int, Any] = {1: None}
    for x, extra_axes in _parameters(chain, emission, inputs).values():
        n_leading = x.ndim - extra_axes - 1
        for axis in range(n_leading):
            from_right = n_leading - axis
            if not x.broadcastable[axis]:
                lengths[from_right] = x.type.shape[axis] or x.shape[axis]
            lengths.setdefault(from_right, 1)
    return tuple(lengths[axis] for axis in sorted(lengths, reverse=True))


def check_shapes(
    chain: Chain, emission: Emission, inputs: Sequence[Tensor], lengths: Sequence[int | None]
) -> None:
    """Refuse parameters that do not broadcast to (series, time, regime)."""
    for argument, (x, extra_axes) in _parameters(chain, emission, inputs).items():
        shape = shape_of(x)
        n_leading = max(x.ndim - extra_axes - 1, 0)
        if 0 <= extra_axes < x.ndim and shape[n_leading] not in (None, 1, chain.n_states):
            raise ValueError(
                f"{argument} has shape {shape}, with {shape[n_leading]} on the axis of regimes, "
                f"but the chain has {chain.n_states} regimes. The axes are (time, regime); "
                "write x[:, None] for a value that varies over time only."
            )
        pairs = zip(shape[:n_leading][::-1], lengths[::-1], strict=False)
        if n_leading > len(lengths) or any(None not in p and p[0] not in (1, p[1]) for p in pairs):
            series = f"{tuple(lengths[:-1])} series of " if len(lengths) > 1 else ""
            raise ValueError(
                f"{argument} has shape {shape}, which does not fit {series}{lengths[-1]} time "
                "steps. The axes before the regimes are (series, time), and may have length 1: "
                "write x[:, None] for a value that varies by series only."
            )


def varying_over_time(
    chain: Chain, emission: Emission, inputs: Sequence[Tensor], is_block: bool
) -> list[str]:
    """Name the user's own parameters that have a value for each time."""
    own = {"rates": (chain.rates, 1)} if chain.clock else {"P": (chain.P, 1)}
    own = own if chain.predictors is None else {}
    own |= {} if is_block and not emission.takes_own_parameters else emission.parameters(inputs)
    return [
        argument
        for argument, (x, extra_axes) in own.items()
        if x.ndim > extra_axes + 1 and shape_of(x)[-2 - extra_axes] != 1
    ]


def warn_of_two_readings(P: Tensor, lengths: Sequence[int | None]) -> None:
    """Point out a stack of matrices that fits the series as well as it fits the steps."""
    if P.ndim == 3 and len(lengths) > 1 and shape_of(P)[0] == lengths[-2] == lengths[-1] != 1:
        warnings.warn(
            f"P has shape {shape_of(P)}, and there are {lengths[-1]} series of as many steps, so "
            "it could be one matrix per time step or one per series. It is read as one per time "
            "step: write P[None] to say so, or P[:, None] for one per series.",
            stacklevel=users_level(),
        )


def probe(model: pm.Model, outputs: Sequence[Tensor]) -> list[list[np.ndarray]]:
    """Evaluate tensors at a few scattered points; none if they cannot be evaluated yet."""
    if any(x.owner is None for x in explicit_graph_inputs(outputs)):
        return []
    evaluate = Evaluator(model, outputs)
    points: list[dict[str, Any]] = [{}]
    if evaluate.variables:
        jittered = {rv for rv in model.free_RVs if rv.dtype.startswith("float")}
        start = make_initial_point_fn(model=model, jitter_rvs=jittered, return_transformed=False)
        points = [start(seed) for seed in range(_N_PROBES)]
    try:
        return [evaluate(point) for point in points]
    except ParameterValueError:
        return []  # PyMC reports invalid parameters itself


def check_values(
    model: pm.Model, chain: Chain, process: Process, observed: Tensor | None, trust_emission: bool
) -> None:
    """Refuse a chain or data that is wrong whatever the parameters are."""
    model, structure = model.root, process.structure
    if chain.block is None and not isinstance(process.is_valid, pt.TensorConstant):
        _raise_if_always(chain.check_values, probe(model, chain.parameters))
    if observed is None:
        return
    value = observed.eval(mode=NUMPY_MODE).astype(np.float64)
    labels = structure.labels or Labels(value.shape[: value.ndim - structure.emission.event_ndim])
    is_patterned = chain.allowed is not None and not chain.allowed.all()
    if structure.end is not None or (structure.known is not None and not is_patterned):
        _check_path_exists(model, process, labels.shape)
    parts = structure.emission.parts(process.inputs, pt.constant(value))
    for part in [] if trust_emission else parts:
        _check_support(model, process, part, value, labels)
    if is_patterned:
        _check_moves_exist(model, process, pt.constant(value), labels)


def _check_moves_exist(model: pm.Model, process: Process, value: Tensor, labels: Labels) -> None:
    """Name the first row that the allowed moves cannot reach."""
    layout, size = process.structure.layout, process.structure.layout.n_states
    names = np.array(process.structure.regime_names or range(layout.n_regimes), object)
    sources, targets = layout.edges[0], np.eye(size, dtype=bool)[layout.edges[1]]

    def check(init: np.ndarray, weights: np.ndarray, table: np.ndarray) -> None:
        fits = ~np.isneginf(table)
        if fits.all():
            return
        moves = np.broadcast_to(weights > 0, (*labels.shape, len(sources)))
        reached = np.broadcast_to(init > 0, fits[..., 0, :].shape)
        for t in range(labels.n_steps):
            reached = (reached[..., sources] & moves[..., t, :]) @ targets if t else reached
            for series in np.argwhere(~(reached & fits[..., t, :]).any(-1))[:1]:
                needed, offered = (
                    names[np.unique(layout.regimes[x])].tolist()
                    for x in (fits[*series, t], reached[*series])
                )
                raise ValueError(
                    f"The data need one of the regimes {needed} at {labels.place((*series, t))}, "
                    f"but the chain can only be in {offered} there. Correct that row or those "
                    "before it, let regimes be misread, or change allowed or init."
                )
            reached = reached & fits[..., t, :]

    tensors = [process.init, process.weights_given(value), process.table(value)]
    _raise_if_always(check, probe(model, tensors))


def _check_support(
    model: pm.Model, process: Process, part: Part, value: np.ndarray, labels: Labels
) -> None:
    may_move = any(_support_may_move(model, x) for x in part.inputs)
    column = () if part.column is None else (part.column,)

    def check_support(table: np.ndarray) -> None:
        problems = {
            "has a density of NaN: a parameter is NaN there, or the value is outside the "
            "emission's support": np.isnan(table).any(-1),
            "is outside the support of every regime's emission": np.isneginf(table).all(-1)
            & (not may_move),
            "has infinite density, on the edge of the emission's support": np.isposinf(table).any(
                -1
            ),
        }
        for problem, is_bad in problems.items():
            if is_bad.any():
                _refuse_value(value, (*np.argwhere(is_bad)[0], *column), labels, problem)

    structure = replace(process.structure, emission=part.emission, known=None)
    alone = replace(process, structure=structure, inputs=tuple(part.inputs))
    _raise_if_always(check_support, probe(model, [alone.table(part.value)]))


def _raise_if_always(check: Any, probes: list[list[np.ndarray]]) -> None:
    errors = []
    for values in probes:
        try:
            check(*values)
        except ValueError as error:
            errors.append(error)
    if errors and len(errors) == len(probes):
        raise errors[0]


def _refuse_value(value: np.ndarray, position: Any, labels: Labels, problem: str) -> None:
    fix = "Correct it, make it NaN to treat it as a gap, or choose another emission."
    if np.all(value[position] == 0):
        fix = (
            "For exact zeros use a hurdle emission such as pm.HurdleGamma.dist, or make "
            "them NaN to treat them as gaps."
        )
    raise ValueError(
        f"observed is {value[position]} at {labels.place(position)}, which {problem}. {fix}"
    )


def _support_may_move(model: pm.Model, law: Tensor) -> bool:
    """Tell whether other parameter values might bring an impossible value into the support."""
    if not is_distribution(law) or law in model.basic_RVs:
        return False
    free = parents(model, [law])
    if "Custom" in type(law.owner.op).__name__ or any(rv.dtype.startswith("int") for rv in free):
        return bool(free)
    if isinstance(law.owner.op, pm.Mixture.rv_type.__base__):
        return any(_support_may_move(model, x) for x in law.owner.inputs[2:])
    transform = _default_transform(law.owner.op, law)
    if not isinstance(transform, IntervalTransform):
        return False
    bounds = [pt.as_tensor(x) for x in transform.args_fn(*law.owner.inputs) if x is not None]
    return bool(parents(model, bounds))


def _check_path_exists(model: pm.Model, process: Process, shape: Sequence[int]) -> None:
    structure = process.structure
    probes = probe(model, [process.log_mass(process.path_mask(shape))])
    if probes and all(np.isneginf(mass).any() for [mass] in probes):
        condition = "passes through the known regimes"
        if structure.known is None:
            condition = f"ends in regime {structure.end} within the series' length"
        raise ValueError(
            f"The chain allows no path that {condition}. Check P and init, and that every "
            "series has more points than the chain has breaks."
        )
