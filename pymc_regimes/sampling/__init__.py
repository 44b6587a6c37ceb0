"""One engine for all families, under the step methods that ``pm.sample`` assigns."""

from pymc.step_methods import STEP_METHODS

from pymc_regimes.sampling.steps.competence import BlocksBeforeNUTS
from pymc_regimes.sampling.steps.methods import RegimeGibbs, SplitMerge

__all__ = ["RegimeGibbs", "SplitMerge"]

# Ties in competence go to the earlier entry, and some built-in steps call themselves ideal.
STEP_METHODS[:0] = [RegimeGibbs, SplitMerge, BlocksBeforeNUTS]
