"""The PyMC side of the step methods: assignment, fallback, and per-chain state."""

import gc
import inspect
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.builder import BlockRV
from pymc_regimes.inputs import require_count, users_level
from pymc_regimes.sampling.codec import Point
from pymc_regimes.sampling.discovery import Group, find_groups
from pymc_regimes.sampling.tuning import FEWEST_SWEEPS, WINDOW, next_sweep_count

_FROZEN_BY_PYTHON = 5000  # 3.12 keeps some hundreds of its own objects frozen


@contextmanager
def _collecting_new_objects_only() -> Iterator[None]:
    """Spare the garbage collector its passes over all of PyMC, which loading numba sets off."""
    if gc.get_freeze_count() > _FROZEN_BY_PYTHON:  # the program has a plan of its own
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _assignment() -> dict[str, Any]:
    """Give the locals of PyMC's running ``assign_step_methods``, which passes us no model."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not assign_step_methods.__code__:
        frame = frame.f_back
    return {} if frame is None else dict(frame.f_locals)


@dataclass_state
class BlockStepState(StepMethodState):
    tune: bool
    n_steps: int
    n_sweeps: list[int]
    windows: list[list[np.ndarray]]


class BlockStep(BlockedStep):
    """A step method for blocks. A subclass says which variables it claims, and makes workers.

    A worker is a `Sampler`, and serves one `Group`.
    """

    default_blocked = True
    default_tune_steps = 500
    most_sweeps = 32
    _state_class = BlockStepState

    @classmethod
    @abstractmethod
    def claims(cls, group: Group) -> list[str]:
        """Name the variables of a group that this step can sample."""

    @classmethod
    @abstractmethod
    def make_worker(cls, model: pm.Model, group: Group, names: set[str], *settings: Any) -> Any:
        """Make the object that samples the named variables of a group."""

    @abstractmethod
    def report(self, results: list[Any]) -> dict[str, Any]:
        """Turn what the workers returned into sampler statistics."""

    @classmethod
    def _claimed(cls, model: pm.Model) -> set[str]:
        return {name for group in find_groups(model) for name in cls.claims(group)}

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool) -> Competence:
        assignment = _assignment()
        model = assignment.get("model") or pm.Model.get_context(error_if_none=False)
        if model is None or not any(isinstance(rv.owner.op, BlockRV) for rv in model.free_RVs):
            return Competence.INCOMPATIBLE
        is_settled = any(assignment.get("selected_steps", {}).values())  # ours have gone first
        if is_settled and not isinstance(var.owner.op, BlockRV):
            return Competence.INCOMPATIBLE
        claimed = cls._claimed(model.root)
        if claimed and cls not in assignment.get("selected_steps", [cls]):
            cls._go_first(model, claimed, assignment)
        return Competence.IDEAL if var.name in claimed else Competence.INCOMPATIBLE

    @classmethod
    def _go_first(cls, model: pm.Model, claimed: set[str], assignment: dict[str, Any]) -> None:
        """Run before NUTS: PyMC records "lp" only if the step that reports it runs last."""
        provided = assignment.get("provided_steps", [])
        taken = {model.values_to_rvs[var].name for step in provided for var in step.vars}
        if claimed <= taken:
            return
        assignment["selected_steps"][cls] = []
        if any("model_logp" in stats for step in provided for stats in step.stats_dtypes):
            warnings.warn(
                f'sample_stats["lp"] will hold zeros, because {cls.__name__} runs after the step '
                f"you gave. For the model's log density, pass step=[pr.{cls.__name__}(), yours].",
                stacklevel=users_level(),
            )

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        if kwargs.pop("is_unpickling", False):
            return object.__new__(cls)
        model = kwargs["model"] = pm.modelcontext(kwargs.get("model"))
        own, others = cls._split(model, vars)
        if not others:
            return super().__new__(cls, own, **kwargs)
        steps = [cls(own, **kwargs)] if own else []
        return CompoundStep(steps + _other_steps(model, others, kwargs))

    def __getnewargs_ex__(self) -> Any:
        return (), {"is_unpickling": True}

    @classmethod
    def _split(cls, model: pm.Model, vars: Any) -> tuple[list[Tensor], list[Tensor]]:
        """Divide value variables into those this step can sample and the rest."""
        names = cls._claimed(model)
        claimed = [model.rvs_to_values[rv] for rv in model.free_RVs if rv.name in names]
        if vars is None:
            if not claimed:
                raise ValueError(f"The model has no block that {cls.__name__} can sample.")
            return claimed, []
        wanted = get_value_vars_from_user_vars(vars, model)
        return [x for x in wanted if x in claimed], [x for x in wanted if x not in claimed]

    @_collecting_new_objects_only()
    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        sweeps: int | None = None,
        order: str = "auto",
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = self._split(model, vars)[0]
        self.rng = get_random_generator(rng)
        self.tune = True
        self._fixed_sweeps = None if sweeps is None else require_count("sweeps", sweeps)
        names = {model.values_to_rvs[var].name for var in self.vars}
        point = model.initial_point() if initial_point is None else initial_point
        self.workers = [
            self.make_worker(model, group, names, point, order, compile_kwargs or {})
            for group in find_groups(model)
            if names & set(self.claims(group))
        ]
        self.reset_tuning()
        if all(worker.mixes_quickly for worker in self.workers):
            self.default_tune_steps = 2 * WINDOW

    def reset_tuning(self) -> None:
        self.n_steps = 0
        self.n_sweeps = [self._fixed_sweeps or FEWEST_SWEEPS for _ in self.workers]
        self.windows: list[list[np.ndarray]] = [[] for _ in self.workers]

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)

    def set_rng(self, rng: Any) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        point, results = dict(point), []
        for i, worker in enumerate(self.workers):
            worker.load(point, self.rng)
            if self.n_steps == 0 and self.tune:
                worker.begin(point)
            if self.n_steps == 0:
                self.n_sweeps[i] = worker.plan.sweeps_for(self._fixed_sweeps)
            results.append(worker.draw(point, self.n_sweeps[i]))
            if self.tune and self._fixed_sweeps is None and worker.plan.ladder is None:
                self.windows[i].append(worker.trace())
                if len(self.windows[i]) == WINDOW:
                    self.n_sweeps[i] = next_sweep_count(
                        self.windows[i], self.n_sweeps[i], worker.plan.n_sweeps, self.most_sweeps
                    )
                    self.windows[i] = []
        self.n_steps += 1
        return point, [self.report(results)]


def _other_steps(model: pm.Model, variables: list[Tensor], options: dict[str, Any]) -> list[Any]:
    """Find step methods for variables that were offered to a step which cannot sample them."""
    steps, rest = [], variables
    passed = {key: options[key] for key in ("initial_point", "compile_kwargs") if key in options}
    for method in STEP_METHODS:
        if issubclass(method, BlockStep) and (own := method._split(model, rest)[0]):
            steps.append(method(own, model=model, **passed))
            rest = [x for x in rest if x not in own]
            if not rest:
                return steps
    built_in = [method for method in STEP_METHODS if not issubclass(method, BlockStep)]
    chosen = assign_step_methods(model, methods=built_in)[1]
    chosen = {method: [x for x in found if x in rest] for method, found in chosen.items()}
    made = instantiate_steppers(model, steps, chosen, **passed)
    return made if isinstance(made, list) else [made]
