"""The PyMC side of the step methods: assignment, fallback, and per-chain state."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_regimes._compat import Assignment, running_assignment
from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.builder import BlockRV
from pymc_regimes.inputs import require_count, users_level
from pymc_regimes.sampling.engine.codec import Point
from pymc_regimes.sampling.steps.discovery import Group, find_groups
from pymc_regimes.sampling.steps.tuning import FEWEST_SWEEPS, WINDOW, next_sweep_count

_GIVEN_TO_EVERY_STEP = "initial_point", "compile_kwargs"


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
        assignment = running_assignment()
        if assignment is None or not _has_blocks(assignment.model):
            return Competence.INCOMPATIBLE
        if (leader := _leader(assignment)) is not None:
            return Competence.IDEAL if cls is leader else Competence.INCOMPATIBLE
        if not isinstance(var.owner.op, BlockRV) or var.name not in cls._claimed(assignment.model):
            return Competence.INCOMPATIBLE
        _warn_if_lp_is_lost(cls, assignment)
        return Competence.IDEAL

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        if kwargs.pop("is_unpickling", False):
            return object.__new__(cls)
        model = kwargs["model"] = pm.modelcontext(kwargs.get("model"))
        own, others = cls._split(model, vars)
        if not others:
            return super().__new__(cls, own, **kwargs)
        steps = [cls(own, **kwargs)] if own else []
        return CompoundStep(steps + _other_steps(model, others, kwargs, {}))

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
        self.tune, self.n_steps = True, 0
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
            if self.n_steps == 0:
                if self.tune:
                    worker.begin(point)
                else:
                    worker.begin_untuned()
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


class BlocksBeforeNUTS(BlockedStep):
    """Takes all the variables, and NUTS's options, only to make their steps in the right order."""

    name = pm.NUTS.name

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool) -> Competence:
        assignment = running_assignment()
        leads = assignment and _has_blocks(assignment.model) and _leader(assignment) is cls
        return Competence.IDEAL if leads else Competence.INCOMPATIBLE

    def __new__(cls, vars: list[Tensor], *, model: pm.Model, **kwargs: Any) -> Any:
        own = {key: x for key, x in kwargs.items() if key not in _GIVEN_TO_EVERY_STEP}
        return CompoundStep(_other_steps(model, vars, kwargs, {cls.name: own} if own else {}))


def _has_blocks(model: pm.Model) -> bool:
    return any(isinstance(rv.owner.op, BlockRV) for rv in model.free_RVs)


def _block_steps() -> list[type[BlockStep]]:
    return [method for method in STEP_METHODS if issubclass(method, BlockStep)]


def _order_of_methods(assignment: Assignment) -> list[type[BlockStep] | None]:
    """List the methods as PyMC would run them, by their first variables; None for its own."""
    model, groups = assignment.model, find_groups(assignment.model)
    taken = {var for step in assignment.provided for var in step.vars}
    owners = {name: x for x in _block_steps() for group in groups for name in x.claims(group)}
    free = (rv for rv in model.free_RVs if model.rvs_to_values[rv] not in taken)
    return list(dict.fromkeys(owners.get(rv.name) for rv in free))


def _leader(assignment: Assignment) -> Any:
    """Choose a method to take every variable and make all the steps, if they would be out of order.

    PyMC records "lp" only if the step that reports it runs last. It gives a method the options
    under its own name alone, so there is no leader if several methods have options.
    """
    if assignment.options is None:
        return None
    order = _order_of_methods(assignment)
    if order == sorted(order, key=[*_block_steps(), None].index):
        return None
    methods: list[Any] = [BlocksBeforeNUTS, *_block_steps()]
    return next((x for x in methods if set(assignment.options) <= {x.name}), None)


def _warn_if_lp_is_lost(method: type[BlockStep], assignment: Assignment) -> None:
    given = (stats for step in assignment.provided for stats in step.stats_dtypes)
    would_follow = assignment.options is not None and None in _order_of_methods(assignment)[:-1]
    if would_follow or any("model_logp" in x for x in given):
        warnings.warn(
            f'sample_stats["lp"] will hold zeros, because {method.__name__} runs after NUTS. '
            f"For the model's log density, pass step=[pr.{method.__name__}(), yours].",
            stacklevel=users_level(),
        )


def _other_steps(
    model: pm.Model, variables: list[Tensor], options: dict[str, Any], by_name: dict[str, Any]
) -> list[Any]:
    """Make the steps for variables that were offered to a method which cannot sample them."""
    steps, rest = [], variables
    passed = {key: options[key] for key in _GIVEN_TO_EVERY_STEP if key in options}
    for method in _block_steps():
        if own := method._split(model, rest)[0]:
            steps.append(method(own, model=model, **passed))
            rest = [x for x in rest if x not in own]
            if not rest:
                return steps
    built_in = [x for x in STEP_METHODS if not issubclass(x, BlockStep | BlocksBeforeNUTS)]
    chosen = assign_step_methods(model, methods=built_in)[1]
    chosen = {method: [x for x in found if x in rest] for method, found in chosen.items()}
    made = instantiate_steppers(model, steps, chosen, step_kwargs=by_name, **passed)
    return made if isinstance(made, list) else [made]
