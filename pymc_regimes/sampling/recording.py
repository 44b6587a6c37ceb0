"""Sparing ``pm.sample`` the compilation of the function with which it records each draw.

That function undoes the transforms and works out the deterministics, and compiling it costs each
new model several seconds. NumPy does the same work faster if it is given many draws at once.
"""

from collections.abc import Sequence
from functools import wraps
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends import NDArray
from pymc.sampling import mcmc
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors

from pymc_regimes._graph import Evaluator
from pymc_regimes._typing import Tensor
from pymc_regimes.sampling.assignment import BlockStep
from pymc_regimes.sampling.codec import Point

_BATCH = 1000  # draws
_LARGEST_ARRAY = 2000  # beyond this many numbers a draw, compiled code may repay its cost


class _Outputs:
    """What is recorded, as a function of the value variables."""

    def __init__(self, model: pm.Model, outputs: Sequence[Tensor]) -> None:
        self.names = [x.name for x in model.value_vars]
        self.evaluator = Evaluator(model, outputs, extra_inputs=model.value_vars)

    def __call__(self, *values: Any, **named: Any) -> list[np.ndarray]:
        return self.evaluator({}, *(values or map(named.get, self.names)))


class BatchedTrace(NDArray):
    """PyMC's trace in memory, which lets points wait until there are many or one is read."""

    draw_idx: int
    _samples: dict[str, np.ndarray]
    _n_waiting = 0

    def setup(self, *args: Any, **kwargs: Any) -> None:
        self._samples = dict(self._samples)  # each chain has a shallow copy of one trace
        self._points: dict[str, np.ndarray] = {}
        super().setup(*args, **kwargs)

    @property
    def samples(self) -> dict[str, np.ndarray]:
        self._catch_up()
        return self._samples

    @samples.setter
    def samples(self, samples: dict[str, np.ndarray]) -> None:
        self._samples = samples

    def _catch_up(self) -> None:
        if count := self._n_waiting:
            points = {name: x[:count] for name, x in self._points.items()}
            outputs = self.fn.evaluator.over(points, *points.values())
            for name, values in zip(self.varnames, outputs, strict=True):
                self._samples[name][self.draw_idx - count : self.draw_idx] = values
            self._n_waiting = 0

    def record(self, point: Point, sampler_stats: Any = None, **_: Any) -> None:
        self._points = self._points or {
            x.name: np.empty((_BATCH, *np.shape(point[x.name])), x.dtype)
            for x in self.model.value_vars
        }
        for name, rows in self._points.items():
            rows[self._n_waiting] = point[name]
        for columns, stats in zip(self._stats or (), sampler_stats or (), strict=True):
            for name, value in stats.items():
                columns[name][self.draw_idx] = value
        self.draw_idx, self._n_waiting = self.draw_idx + 1, self._n_waiting + 1
        if self._n_waiting == _BATCH:
            self._catch_up()

    def close(self) -> None:
        self._catch_up()
        self._points = {}
        super().close()


def _suits_batches(x: Tensor) -> bool:
    """Tell whether a part of a graph is neither a loop, nor large, nor free to change meanwhile."""
    if isinstance(x, Constant | SharedVariable):
        return isinstance(x, Constant) and np.size(x.data) <= _LARGEST_ARRAY
    return x.owner is None or not isinstance(x.owner.op, HasInnerGraph)


def _trace_for(
    model: pm.Model, step: Any, initial_point: Point, trace_vars: Any = None, **_: Any
) -> BatchedTrace | None:
    if not any(isinstance(x, BlockStep) for x in getattr(step, "methods", [step])):
        return None
    outputs = model.unobserved_value_vars if trace_vars is None else trace_vars
    if not all(map(_suits_batches, ancestors(outputs))):
        return None
    try:
        trace = BatchedTrace(None, model, outputs, initial_point, fn=_Outputs(model, outputs))
    except Exception:  # an Op that NumPy cannot run; a real fault recurs in PyMC's own trace
        return None
    largest = max(map(np.prod, trace.var_shapes.values()), default=0)
    return trace if largest <= _LARGEST_ARRAY else None


def install() -> None:
    """Make a `BatchedTrace` the default where one of our steps samples; PyMC has no hook for it."""
    init_traces = mcmc.init_traces

    @wraps(init_traces)
    def with_our_default(*args: Any, **options: Any) -> Any:
        if not args and options.keys() >= {"backend", "model", "step", "initial_point"}:
            is_default = options["backend"] is None
            options["backend"] = _trace_for(**options) if is_default else options["backend"]
        return init_traces(*args, **options)

    mcmc.init_traces = with_our_default
