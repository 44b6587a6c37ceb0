"""The PyMC side of the step methods: assignment, fallback, and per-chain state."""

import gc
import logging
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

from pymc_regimes import kernels
from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.base import BlockRV
from pymc_regimes.inputs import require_count
from pymc_regimes.steps.codec import Point
from pymc_regimes.steps.discovery import Group, find_groups
from pymc_regimes.steps.tuning import FEWEST_SWEEPS, WINDOW, next_sweep_count

_log = logging.getLogger("pymc")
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


@dataclass_state
class BlockStepState(StepMethodState):
    tune: bool
    n_steps: int
    n_sweeps: list[int]
    windows: list[list[np.ndarray]]


class BlockStep(BlockedStep):
    """A step method for blocks. A subclass says which variables it claims, and makes workers.

    A worker serves one `Group`. Like `Sweeper`, it has the methods ``prepare``, ``load``,
    ``begin``, ``run``, ``trace`` and ``store``, and the attributes ``key`` and ``mixes_quickly``.
    """

    default_blocked = True
    default_tune_steps = 500
    most_sweeps = 32
    _held: np.random.Generator | None = None
    _state_class = BlockStepState

    @classmethod
    @abstractmethod
    def claims(cls, group: Group) -> list[str]:
        """Name the variables of a group that this step can sample."""

    @classmethod
    @abstractmethod
    def make_worker(cls, model: pm.Model, group: Group, names: set[str], options: Any) -> Any:
        """Make the object that samples the named variables of a group."""

    @abstractmethod
    def report(self, results: list[Any]) -> dict[str, Any]:
        """Turn what the workers returned into sampler statistics."""

    @classmethod
    def _claimed(cls, model: pm.Model) -> set[str]:
        return {name for group in find_groups(model) for name in cls.claims(group)}

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool) -> Competence:
        if not isinstance(var.owner.op, BlockRV):
            return Competence.INCOMPATIBLE
        model = pm.Model.get_context(error_if_none=False)
        if model is not None and var in model.free_RVs:
            is_ours = var.name in cls._claimed(model.root)
        else:
            is_ours = var.owner.op.wants_gibbs  # no model to look at: `__new__` sorts it out
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE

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
        self.workers = []
        for group in find_groups(model):
            if names & set(self.claims(group)):
                worker = self.make_worker(model, group, names, compile_kwargs or {})
                worker.prepare(kernels.handle.Handle(np.random.default_rng(0)), point, order)
                if worker.key is not None:
                    _log.info(
                        f"The regimes of {group.likelihoods[0].name} are in order of {worker.key}."
                    )
                self.workers.append(worker)
        self.reset_tuning()
        if all(worker.mixes_quickly for worker in self.workers):
            self.default_tune_steps = 2 * WINDOW
        if any(var.dtype.startswith("int") for var in self.vars):
            # A count or an indicator that the data settle never varies, and R-hat is 0 / 0.
            warnings.filterwarnings("ignore", "invalid value .* divide", RuntimeWarning, "arviz")

    def reset_tuning(self) -> None:
        self.n_steps = 0
        self.n_sweeps = [self._fixed_sweeps or FEWEST_SWEEPS for _ in self.workers]
        self.windows: list[list[np.ndarray]] = [[] for _ in self.workers]

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)

    def set_rng(self, rng: Any) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def _handle(self) -> np.random.Generator:
        if self._held is None or self._held.bit_generator is not self.rng.bit_generator:
            self._held = kernels.handle.Handle(self.rng)
        return self._held

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_held": None}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        point, results, rng = dict(point), [], self._handle()
        for i, worker in enumerate(self.workers):
            worker.load(point)
            if self.n_steps == 0:
                worker.begin(rng, point, self.tune)
            results.append(worker.run(rng, self.n_sweeps[i]))
            worker.store(point)
            if self.tune and self._fixed_sweeps is None:
                self.windows[i].append(worker.trace())
                if len(self.windows[i]) == WINDOW:
                    self.n_sweeps[i] = next_sweep_count(
                        self.windows[i], self.n_sweeps[i], self.most_sweeps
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
