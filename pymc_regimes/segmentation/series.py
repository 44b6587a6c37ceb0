"""One series with its models."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.posterior.draws import track
from pymc_regimes.segmentation.averaging import Posterior, average, filter_breaks
from pymc_regimes.segmentation.forward import blocks
from pymc_regimes.segmentation.grid import Grid
from pymc_regimes.segmentation.layers import Layers


class Series:
    """A series without its padding, its outliers, and the models to weigh for it."""

    def __init__(
        self, y: Floats, X: Floats, grid: Grid, min_length: int, max_breaks: int | None
    ) -> None:
        self.y, self.X, self.grid = y, X, grid
        self.is_outlier = grid.outliers(y, X)
        self.typical = np.where(self.is_outlier, np.nan, y)
        self.candidates = grid.candidates(self.typical, X, self.typical)
        self.layers = Layers(grid.hazards(len(y)), len(y), min_length, max_breaks)

    def posterior(self, ticks: Iterator[int]) -> Posterior:
        found, others = average(self.candidates, self.layers, ticks), ~np.isnan(self.typical)
        of_outliers = self.grid.log_density_of(self.y[self.is_outlier], self.y[others])
        return replace(found, log_evidence=found.log_evidence + of_outliers)

    def filtered(self, ticks: Iterator[int]) -> Floats:
        """Keep the outliers, since only later values tell one from a break."""
        return filter_breaks(self.grid.candidates(self.y, self.X, self.typical), self.layers, ticks)


def progress(
    panel: Sequence[Series], n_passes: int, title: str | None
) -> closing[Generator[int, None, None]]:
    """Give a tick for each block of rows in each pass, with a bar if the work proves slow."""
    total = n_passes * sum(len(x.candidates) * len(blocks(len(x.y))) for x in panel)
    return closing(tick for tick in track(total, title))
