"""The step methods. Importing this package makes ``pm.sample`` assign them."""

from pymc.step_methods import STEP_METHODS

from pymc_regimes.steps.gibbs import PolyaGammaLogit, RegimeGibbs
from pymc_regimes.steps.split_merge import SplitMerge

__all__ = ["PolyaGammaLogit", "RegimeGibbs", "SplitMerge"]

# Ties in competence go to the earlier entry, and some built-in steps call themselves ideal.
STEP_METHODS[:0] = [RegimeGibbs, PolyaGammaLogit, SplitMerge]
