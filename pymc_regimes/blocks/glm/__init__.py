"""Regressions with any law for the observations, assembled from four parts.

The *design* (`blocks.linear`) gives the columns, and the *sharing* (`blocks.sharing`) says which
coefficients switch. The `Law` says how an observation depends on its linear predictor. The
*update* is written here once: `exact` where latent variables make the law normal, and
`metropolis` for any other.

A *line* is a vector of coefficients. A *group* is a set of coefficients that are drawn together:
each regime's, or if the regimes share any, all of them.
"""

from pymc_regimes.blocks.glm.block import GLMBlock, Law

__all__ = ["GLMBlock", "Law"]
