"""What a family is given to build on, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks import linear as lin
from pymc_regimes.blocks.contract import Block
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.named_priors import take_named
from pymc_regimes.blocks.pooling.likelihood import Pooling
from pymc_regimes.blocks.scales import Scales, scales_of
from pymc_regimes.blocks.sharing import add_switching, read_switching
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.inputs import Data, Holds, Predictors
from pymc_regimes.likelihoods.glm.block import StreamBlock
from pymc_regimes.likelihoods.glm.prior import GLMPrior
from pymc_regimes.likelihoods.glm.supports import Reals

AnyBlock = TypeVar("AnyBlock", bound=StreamBlock)
_EFFECT_IN_SDS = 2.5


class Built(NamedTuple):
    """A stream's PyMC distribution, whose last axis is the regime, and its block."""

    law: Tensor
    block: Block


@dataclass(frozen=True)
class Family:
    """One choice of ``family``.

    Attributes
    ----------
    add : adds a stream's variables to the model
    noise : the name of the parameter beside the line that may switch, if there is one
    fields : those of `GLMPrior` that it uses, besides the coefficients'
    edges : the values at which it may have a mass
    size : "exposure" or "trials", if it takes either
    """

    add: Callable[["Stream"], Built]
    support: type[Reals]
    noise: str | None = None
    fields: tuple[str, ...] = ()
    holds: Holds = "numbers"
    edges: tuple[float, ...] = ()
    size: str | None = None


class LinkScales(NamedTuple):
    """The scales of a default prior, all on the scale of the link.

    Attributes
    ----------
    height, reach : the mean and sd of the line at the average predictors
    effect : the sd of the effect of a one-sd move in a predictor
    between, within : how far apart series' levels may be, and how much one varies
    """

    height: float
    reach: float
    effect: float
    between: float
    within: float

    @classmethod
    def of(cls, scales: Scales) -> Self:
        """Follow the observations, measured on the scale of the link."""
        wide = _EFFECT_IN_SDS * scales.sd
        return cls(scales.mean, wide, wide, scales.sd, scales.sd)

    @classmethod
    def of_log_odds(cls, height: float, reach: float = 2.5) -> Self:
        """Suit chances, which have no units."""
        return cls(height, reach, 1.5, 1.5, 2.0)


@dataclass
class Stream:
    """One regression in the making: call `add_line`, then `add_noise` if any, and then `block`.

    Attributes
    ----------
    noise : as in `Family`
    switching, by_series : the user's, with only such names as this stream has
    sizes : the exposures or trials with their data variable, or one number of trials
    place : the fields of a `StreamBlock` that say where it stands
    coef, series_coef : once the line is added, the population's coefficients and each series'
    """

    builder: LikelihoodBuilder
    prior: GLMPrior
    noise: str | None
    switching: list[str] | None
    by_series: dict[str, Any]
    sizes: tuple[Predictors, Tensor] | int | None
    place: dict[str, Any]
    noise_switches: bool = field(init=False, default=True)
    coef: Tensor = field(init=False, default=None)
    series_coef: Tensor = field(init=False, default=None)

    @property
    def data(self) -> Data:
        return self.builder.data

    @property
    def size_values(self) -> Floats:
        """The exposure or trials of each observation."""
        sizes = self.sizes[0].filled[..., 0] if isinstance(self.sizes, tuple) else self.sizes or 1
        return np.ones(self.data.values.shape) * sizes

    @property
    def symbols(self) -> pd.Index:
        """What the data stand for, if they are codes."""
        return self.data.labels.symbols

    def submodel(self, suffix: str, label: str, prior: GLMPrior, **place: Any) -> "Stream":
        """Start a further regression on the same predictors, whose line switches as this one's."""
        lacks = ("sigma", self.noise)
        return replace(
            self,
            builder=self.builder.for_submodel(suffix, self.data),
            prior=prior,
            noise=None,
            switching=self.switching and [x for x in self.switching if x not in lacks],
            by_series={name: x for name, x in self.by_series.items() if name not in lacks},
            place=self.place
            | place
            | {"label": ", ".join(filter(None, [self.place["label"], label]))},
        )

    def measure(self, link: Callable[[Floats], Floats], *needed: str) -> Scales:
        """Measure the linked data. They need no scale if the prior has the ``needed`` fields."""
        needed = "coef_scale", *needed
        if all(x in self.prior.given for x in needed) and not np.ptp(self._seen) > 0:
            return Scales(np.zeros(1), 0.0, 1.0, 1.0)
        linked = Data(link(self.data.values), self.data.labels)
        ask = f"prior=GLMPrior(...) with {' and '.join(needed)}"
        return scales_of(linked, ask + f" for {self.place['label']!r}" * bool(self.place["label"]))

    @property
    def _seen(self) -> Floats:
        seen = self.data.values[~self.data.is_gap]
        return seen if seen.size else np.zeros(1)

    def add_line(
        self, scales: LinkScales, *, is_of_angles: bool = False, has_units: bool = False
    ) -> Tensor:
        """Add ``{name}_coef`` and any pool, and give the linear predictor by regime.

        If it ``has_units``, the builder's data, the line and the noise all have the same.
        """
        builder = self.builder
        switches, self.noise_switches = read_switching(None, builder.predictors)
        if self.switching == []:
            switches, self.noise_switches = ~switches, False
        elif self.switching is not None:
            switches, self.noise_switches = read_switching(
                self.switching, builder.predictors, (), self.noise
            )
        plain, named = take_named(self.prior, builder)
        linear = lin.link_prior(plain, builder.table, switches, lambda: scales[:3])
        linear = named.over(linear, builder.predictors)
        if is_of_angles:
            linear = lin.Bearing(**vars(replace(linear, switches=switches)))
        start = np.zeros((builder.size, linear.mean.size))
        apart = (np.arange(builder.size) - (builder.size - 1) / 2) / builder.size
        start[:, 0] = scales.height + scales.within * apart
        self._linear, self.coef = (
            linear,
            lin.add_coefficients(builder, linear, [builder.dim], start),
        )
        noise = self.noise, self.noise_switches
        spreads = None if has_units else lambda: (scales.between, scales.within)
        self._pooling = Pooling(builder, self.by_series, linear, noise, spreads)
        self.series_coef = self._pooling.coefficients(self.coef)
        return lin.predict(self.series_coef, builder.table)

    def add_noise(self, prior: Prior, start: float) -> Tensor:
        """Add the parameter beside the line, and give it by regime and any series."""
        assert self.noise is not None
        population = add_switching(self.builder, self.noise, prior, start, self.noise_switches)
        return self._pooling.noise(self.noise, population)

    def block(self, kind: type[AnyBlock], *fields: Any) -> AnyBlock:
        """Describe the variables that have been added; ``fields`` are the subclass's own."""
        options: dict[str, Any] = self.place | {
            "pool": self._pooling.pool,
            "n_regimes": self.builder.size,
        }
        return kind(*self.builder.fields, self._linear, *fields, **options)
