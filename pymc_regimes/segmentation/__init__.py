"""The exact posterior over all segmentations of a series, with no PyMC model."""

from pymc_regimes.segmentation.find import find_breaks
from pymc_regimes.segmentation.prior import BreakPrior
from pymc_regimes.segmentation.result import Breaks

__all__ = ["BreakPrior", "Breaks", "find_breaks"]
