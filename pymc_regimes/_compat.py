"""Everything that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.distributions import multivariate
from pytensor.graph.op import Op

from pymc_regimes._typing import InferenceData, Tensor

IS_PYMC_6 = int(pytensor.__version__.split(".")[0]) >= 3
_PYMC = tuple(int(x) for x in pm.__version__.split(".")[:2] if x.isdigit())
#: Whether short cuts through PyMC's and PyTensor's internals are known to work.
IS_TESTED_PYMC = _PYMC <= (6, 5)
#: The Ops of distributions whose density has a wrong constant.
MISNORMALISED = () if _PYMC >= (6, 5) else (multivariate.LKJCorrRV, multivariate._LKJCholeskyCovRV)


class CompatibleOp(Op):
    """An Op written with PyTensor 3's ``pullback`` that PyTensor 2 can differentiate."""

    if not IS_PYMC_6:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


def inline_inner_graph(node: Any) -> list[Tensor]:
    """Give the outputs of an ``OpFromGraph`` as its inner graph computes them."""
    module = "pytensor.compile.rewriting" if IS_PYMC_6 else "pytensor.tensor.rewriting.ofg"
    return list(import_module(module).inline_ofg_node(node))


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
