"""The step method of a logit chain."""

from typing import Any, ClassVar

import numpy as np
from pymc.step_methods import STEP_METHODS

from pymc_regimes.sampling.steps.methods import SweepingStep


class PolyaGammaLogit(SweepingStep):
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
    most_sweeps = 8
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "logit_acceptance": (np.float64, []),
        "logit_sweeps": (np.int64, []),
    }


STEP_METHODS.insert(0, PolyaGammaLogit)
