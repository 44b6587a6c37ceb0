"""Poisson or negative binomial counts, whose log rate is a line."""

from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_regimes._typing import Floats
from pymc_regimes.blocks.contract import Observed, Values
from pymc_regimes.blocks.glm import Law, count_law, counts
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.inputs import EXPOSURE
from pymc_regimes.likelihoods.glm.block import StreamBlock
from pymc_regimes.likelihoods.glm.stream import Built, Family, LinkScales, Stream
from pymc_regimes.likelihoods.glm.supports import Wholes


@dataclass(frozen=True, eq=False)
class CountStream(StreamBlock):
    """``exposure`` names the data variable that holds it, if there is one."""

    exposure: str | None

    def law(self) -> Law:
        return count_law.LAW

    def offsets(self, model: pm.Model, data: Observed) -> Floats:
        return np.log(counts.size_values(model, self.exposure, data))

    def by_name(self, coef: Floats) -> Values:
        return super().by_name(coef) or ({"rate": np.exp(coef[..., 0])} if self.exposure else {})


def _add(stream: Stream) -> Built:
    is_seen, sizes = ~stream.data.is_gap, stream.size_values
    sample, prior = counts.Sample(stream.data.values[is_seen], sizes[is_seen]), stream.prior
    line = (
        (0.0, 1.0, 1.0)
        if prior.coef_scale is not None and not is_seen.any()
        else sample.link_scales()
    )
    scales = LinkScales(*line, *counts.log_rate_scales(stream.data, sizes))
    mean, held, dispersion = counts.rate_of(stream.add_line(scales)), None, None
    if isinstance(stream.sizes, tuple):
        mean, held = mean * counts.size_tensor(stream.sizes[1]), stream.sizes[1].name
    if stream.noise:
        spread = Prior("Gamma", *(prior.dispersion or counts.DEFAULT_DISPERSION))
        dispersion = stream.add_noise(spread, counts.FIRST_DISPERSION)
    return Built(counts.count_distribution(mean, dispersion), stream.block(CountStream, held))


POISSON = Family(_add, Wholes, size=EXPOSURE)
NEGATIVE_BINOMIAL = Family(_add, Wholes, "dispersion", ("dispersion",), size=EXPOSURE)
