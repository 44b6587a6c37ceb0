"""The Gibbs step methods for chains with a fixed number of regimes."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_regimes.blocks.base import Block
from pymc_regimes.blocks.dirichlet import UnknownCountBlock
from pymc_regimes.blocks.logit import LogitBlock
from pymc_regimes.steps.base import BlockStep
from pymc_regimes.steps.discovery import Group
from pymc_regimes.steps.sweeper import Sweeper


class _SweepingStep(BlockStep):
    takes_logit: ClassVar[bool]

    @classmethod
    def _blocks(cls, group: Group) -> list[Block]:
        if isinstance(group.chain, UnknownCountBlock):
            return []
        conjugate = filter(group.is_conjugate, group.blocks)
        return [block for block in conjugate if isinstance(block, LogitBlock) == cls.takes_logit]

    @classmethod
    def claims(cls, group: Group) -> list[str]:
        return [name for block in cls._blocks(group) for name in block.variables.values()]

    @classmethod
    def make_worker(cls, model: pm.Model, group: Group, names: set[str], options: Any) -> Sweeper:
        owned = [block for block in cls._blocks(group) if names & set(block.variables.values())]
        for block in owned:
            if not names.issuperset(block.variables.values()):
                raise ValueError(
                    f"{cls.__name__} samples a block's variables together. Give it all of "
                    f"{list(block.variables.values())}, or leave vars out."
                )
        return Sweeper(model, group, owned, options)

    def report(self, results: list[float]) -> dict[str, Any]:
        acceptance, sweeps = self.stats_dtypes_shapes
        return {acceptance: min(results), sweeps: max(self.n_sweeps)}


class RegimeGibbs(_SweepingStep):
    """Gibbs sampling of blocks: draw a path, update the parameters given it, drop the path.

    ``pm.sample`` assigns it by itself, beside NUTS on your other variables; pass options as
    ``pm.sample(regime_gibbs={"sweeps": 5})``. A block that another variable or a potential
    depends on is no longer conjugate, and goes to NUTS instead. Unless you give
    ``initvals``, each chain starts from the best of several random partitions of the data.

    Parameters
    ----------
    vars : list of variables, optional
        By default those of every block that it can sample.
    sweeps : int, optional
        Sweeps per draw. By default tuning chooses between 2 and 32, to make successive draws
        nearly independent.
    order : str
        How to number exchangeable regimes, in increasing "mean", "sigma", "mean + sigma",
        "mean - sigma" or "slope on <column>". With "auto", a pilot run takes the first of
        these that tells the regimes clearly apart, or else the one that does best. All
        chains use the same, and the log names it.

    Examples
    --------
    >>> growth = pr.datasets.load("us_gnp")["growth"]
    >>> with pm.Model():
    ...     y = pr.SwitchingNormal("y", pr.DirichletChain("regime", 2), observed=growth)
    ...     step = pr.RegimeGibbs(order="mean")
    >>> len(step.vars)
    5
    """

    name = "regime_gibbs"
    takes_logit = False
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "gibbs_acceptance": (np.float64, []),
        "gibbs_sweeps": (np.int64, []),
    }


class PolyaGammaLogit(_SweepingStep):
    """Samples a `LogitChain`, and selects its predictors, by Pólya-Gamma augmentation.

    ``pm.sample`` assigns it by itself. ``logit_acceptance`` in the sampler statistics is the
    share of proposals to add or remove a predictor that succeed.

    Parameters
    ----------
    vars, sweeps
        As for `RegimeGibbs`.

    Examples
    --------
    >>> data = pr.datasets.load("filardo")
    >>> with pm.Model():
    ...     chain = pr.LogitChain("cycle", data[["leading_growth"]].shift())
    ...     y = pr.SwitchingNormal("output", chain, observed=data["ip_growth"])
    ...     step = pr.PolyaGammaLogit(sweeps=2)
    >>> [var.name for var in step.vars]
    ['cycle_coef']
    """

    name = "polya_gamma_logit"
    takes_logit = True
    most_sweeps = 8
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "logit_acceptance": (np.float64, []),
        "logit_sweeps": (np.int64, []),
    }
