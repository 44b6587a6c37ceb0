"""A mass at zero, and for proportions at one: a logistic regression beside the law's own."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_regimes.distributions.inflated import inflated
from pymc_regimes.inputs import Data
from pymc_regimes.likelihoods.glm.prior import GLMPrior
from pymc_regimes.likelihoods.glm.products import MassesBlock
from pymc_regimes.likelihoods.glm.stream import Built, Family, LinkScales, Stream

_WORDS = {0.0: "zero", 1.0: "one"}


def read_masses(zeros: Any, family: Family, data: Data, argument: str) -> tuple[float, ...]:
    """List the edges of a family's support that get a mass."""
    if isinstance(zeros, str) and zeros == "auto":
        return tuple(x for x in family.edges if (data.values == x).any())
    if not isinstance(zeros, bool | np.bool_):
        raise ValueError(f'{argument} must be "auto", True or False, not {zeros!r}.')
    return family.edges if zeros else ()


def add_with_masses(stream: Stream, family: Family, points: tuple[float, ...]) -> Built:
    """Add a family's variables, fitted to the values between the points, and then the masses'."""
    from pymc_regimes.likelihoods.glm.families.binomial import (  # loads numba
        EventBlock,
        log_odds_of,
    )

    values, labels = stream.data.values, stream.data.labels
    seen = values[~np.isnan(values)]
    if seen.size and np.isin(seen, points).all() and not stream.prior.given:
        raise ValueError(
            f"{stream.place['label'] or 'observed'} holds only {np.unique(seen).tolist()}, so "
            'the default prior has no scale. Use the family "binomial", or give prior.'
        )
    stream.place |= {"skipped": points, "is_alone": False}
    stream.builder.data = Data(np.where(np.isin(values, points), np.nan, values), labels)
    (law, density), members, chances = family.add(stream), [], []
    for i, point in enumerate(points):
        word, is_open = _WORDS[point], ~np.isnan(values) & ~np.isin(values, points[:i])
        n_at_point = (values == point).sum()
        overall = log_odds_of(n_at_point, is_open.sum() - n_at_point)
        mass = stream.submodel(word, word, GLMPrior(), skipped=points[:i])
        mass.by_series = dict.fromkeys(mass.by_series)  # any scales were for the other line
        chances.append(
            pt.sigmoid(mass.add_line(LinkScales.of_log_odds(*stream.prior.mass or [overall])))
        )
        members.append(mass.block(EventBlock, 1, point))
    for point, chance in zip(points[::-1], chances[::-1], strict=True):
        law = inflated(law, chance, point)
    names = tuple(f"p[{x:g}]" for x in points)
    block = MassesBlock.of(stream.builder, [density, *members], names, points, label=density.label)
    return Built(law, block)
