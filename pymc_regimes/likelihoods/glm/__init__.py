"""Generalised linear models that switch: one law, or several streams on one path.

`model` reads the arguments and joins the streams. Each module in `families` adds one law to a
`Stream`, and `masses` adds any mass at the edge of its support.
"""

from pymc_regimes.likelihoods.glm.model import SwitchingGLM
from pymc_regimes.likelihoods.glm.prior import GLMPrior

__all__ = ["GLMPrior", "SwitchingGLM"]
