"""Everything that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import inspect
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.distributions import multivariate
from pymc.sampling.mcmc import assign_step_methods
from pytensor.graph.op import Op

from pymc_regimes._typing import InferenceData, Tensor

IS_PYMC_6 = int(pytensor.__version__.split(".")[0]) >= 3
_PYMC = tuple(int(x) for x in pm.__version__.split(".")[:2] if x.isdigit())
#: The Ops of distributions whose density has a wrong constant.
MISNORMALISED = () if _PYMC >= (6, 5) else (multivariate.LKJCorrRV, multivariate._LKJCholeskyCovRV)


class CompatibleOp(Op):
    """An Op written with PyTensor 3's ``pullback`` that PyTensor 2 can differentiate."""

    if not IS_PYMC_6:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


class Assignment(NamedTuple):
    """What PyMC is choosing step methods for.

    Attributes
    ----------
    provided : the steps that the user made
    options : those given to ``pm.sample`` for step methods, by name; None if it is not the caller
    """

    model: pm.Model
    provided: Sequence[Any] = ()
    options: Mapping[str, Any] | None = None


def running_assignment() -> Assignment | None:
    """Find what a step method's ``competence`` is being asked about.

    PyMC passes it one variable and no model, and outside a ``with`` block nothing public leads
    to one. So this reads, and never writes, its callers' variables. If PyMC renames them it
    falls back on the model in context.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not assign_step_methods.__code__:
        frame = frame.f_back
    names = frame.f_locals if frame else {}
    if frame is None or not isinstance(names.get("model"), pm.Model):
        model = pm.Model.get_context(error_if_none=False)
        return None if model is None else Assignment(model.root)
    caller = frame.f_back  # known by its place, since a user may have wrapped ``pm.sample``
    is_neighbour = caller is not None and caller.f_globals is frame.f_globals
    is_sampling = is_neighbour and caller and caller.f_code.co_name == "sample"
    options = caller.f_locals.get("kwargs") if caller and is_sampling else None
    return Assignment(names["model"].root, names.get("provided_steps", ()), options)


def observed_variables(model: pm.Model) -> list[Tensor]:
    """List each once: PyMC 5's ``sample_posterior_predictive`` adds them to the model's again."""
    return list(dict.fromkeys(model.observed_RVs))


def inline_inner_graph(node: Any) -> list[Tensor]:
    """Give the outputs of an ``OpFromGraph`` as its inner graph computes them."""
    module = "pytensor.compile.rewriting" if IS_PYMC_6 else "pytensor.tensor.rewriting.ofg"
    return list(import_module(module).inline_ofg_node(node))


def is_log_sum(op: Any) -> bool:
    """Tell whether an Op is that of ``logsumexp``; PyTensor 2 has none."""
    return type(op).__name__ == "LogSumExp"


def new_rng() -> Tensor:
    """Make a shared random generator for a new random variable."""
    if IS_PYMC_6:
        return pytensor.tensor.random.shared_rng(seed=None)
    return pytensor.shared(np.random.default_rng())


def group_names(idata: InferenceData) -> Sequence[str]:
    """List the groups of a fit; a bare dataset of draws has none."""
    if isinstance(idata, xr.Dataset):
        return []
    return list(idata.children) if isinstance(idata, xr.DataTree) else list(idata.groups())


def get_group(idata: InferenceData, name: str) -> xr.Dataset | None:
    """Return a group of a fit as a dataset, or None if it has none of that name."""
    if name not in group_names(idata):
        return None
    return idata[name].to_dataset() if isinstance(idata, xr.DataTree) else idata[name]


def set_group(idata: InferenceData, name: str, dataset: xr.Dataset) -> None:
    """Add a group to a fit, or replace it."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})


def from_groups(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """Assemble datasets into the type that ``pm.sample`` returns."""
    if IS_PYMC_6:
        return xr.DataTree.from_dict(dict(groups))
    import arviz as az

    return az.InferenceData(**groups)


def arviz_stats() -> Any:
    """Import ArviZ's diagnostics, without its plotting where the two come apart."""
    return import_module("arviz_stats" if IS_PYMC_6 else "arviz")


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smooth and normalise log importance weights along the last axis; also give Pareto k."""
    if IS_PYMC_6:
        return import_module("arviz_stats.base").array_stats.psislw(-log_weights)
    return arviz_stats().psislw(log_weights)


def psis_loo(idata: InferenceData, var_name: str) -> tuple[np.ndarray, float, np.ndarray]:
    """Run ArviZ's PSIS-LOO; give the pointwise scores, the effective parameters and Pareto k."""
    result = arviz_stats().loo(idata, var_name=var_name, pointwise=True)
    pointwise, penalty = (result.elpd_i, result.p) if IS_PYMC_6 else (result.loo_i, result.p_loo)
    return pointwise.to_numpy().ravel(), float(penalty), result.pareto_k.to_numpy().ravel()
