"""Sharing `SwitchingGLM`'s arguments out among its streams."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.linear import terms_by_name
from pymc_regimes.blocks.pooling.likelihood import read_by_series
from pymc_regimes.inputs import EXPOSURE, TRIALS, by_stream, require_choice
from pymc_regimes.likelihoods.glm.families import load_family
from pymc_regimes.likelihoods.glm.prior import GLMPrior
from pymc_regimes.likelihoods.glm.stream import Family


@dataclass(frozen=True)
class Choice:
    """A stream's name, or None if there is just the one law, and its family."""

    stream: Hashable | None
    name: str
    family: Family

    def argument(self, argument: str) -> str:
        """Name its part of an argument, for a message."""
        return argument if self.stream is None else f"{argument}[{self.stream!r}]"


def read_families(family: Any) -> list[Choice]:
    """Read one family, or a dict of them."""
    if isinstance(family, list | tuple):
        raise TypeError('family is a list. Give a dict by column, such as {"rain": "gamma"}.')
    if not isinstance(family, Mapping):
        return [Choice(None, family, load_family(family, "family"))]
    if not family:
        raise ValueError("family is an empty dict. Give a family for each column of observed.")
    return [Choice(key, x, load_family(x, f"family[{key!r}]")) for key, x in family.items()]


def _split(given: Any, choices: Sequence[Choice], argument: str) -> list[Any] | None:
    streams = [x.stream for x in choices if x.stream is not None]
    has_other_keys = argument not in ("switching", "zeros", "prior")
    return by_stream(given, streams, argument, has_other_keys=has_other_keys)


def for_each(given: Any, choices: Sequence[Choice], argument: str) -> list[Any]:
    """Give each stream its entry of a dict by stream, or else the one value."""
    return _split(given, choices, argument) or [given] * len(choices)


def for_some(
    given: Any, choices: Sequence[Choice], argument: str, takes: Sequence[bool], which: str
) -> list[Any]:
    """Do as `for_each`, for an argument that only ``which`` families take; the others get None."""
    each = _split(given, choices, argument)
    if each is None:
        each = [given if x or not any(takes) else None for x in takes]
    for choice, value, is_taken in zip(choices, each, takes, strict=True):
        if value is not None and not is_taken:
            raise ValueError(
                f"{argument} is for {which}, but {choice.argument('family')} is {choice.name!r}. "
                "Leave it out."
            )
    return each


def read_sizes(trials: Any, exposure: Any, choices: Sequence[Choice]) -> list[Any]:
    """Give each stream its trials or its exposure, or None."""
    found = [
        for_some(given, choices, argument, [x.family.size == argument for x in choices], which)
        for given, argument, which in (
            (trials, TRIALS, 'the family "binomial"'),
            (exposure, EXPOSURE, 'the families "poisson" and "negative_binomial"'),
        )
    ]
    return [second if first is None else first for first, second in zip(*found, strict=True)]


def read_zeros(zeros: Any, choices: Sequence[Choice]) -> list[Any]:
    """Give each stream its ``zeros``. Only True asks for something that a family may lack."""
    if zeros is not True and not isinstance(zeros, Mapping):
        return [zeros] * len(choices)
    takes, which = [bool(x.family.edges) for x in choices], '"gamma", "lognormal" and "beta"'
    each = for_some(zeros, choices, "zeros", takes, f"the families {which}")
    return ["auto" if x is None else x for x in each]


def read_priors(prior: Any, choices: Sequence[Choice]) -> list[GLMPrior]:
    """Give each stream its prior, and refuse a field that would have no effect."""
    if prior is not None and choices[0].stream is not None and not _split(prior, choices, "prior"):
        raise TypeError(
            f"With streams, prior is a dict such as {{{choices[0].stream!r}: pr.GLMPrior(...)}}, "
            "since each has a scale of its own."
        )
    priors = [read_prior(x, GLMPrior) for x in for_each(prior, choices, "prior")]
    for choice, own in zip(choices, priors, strict=True):
        family = choice.family
        used = ["coef_mean", "coef_scale", *family.fields, *["mass"] * bool(family.edges)]
        for field in (x for x in own.given if x not in used):
            raise ValueError(
                f"{choice.argument('prior')} has {field}, but the family {choice.name!r} takes "
                f"only {used}."
            )
    return priors


def _as_names(switching: Any) -> dict[str, None]:
    is_several = isinstance(switching, Iterable) and not isinstance(switching, str)
    return dict.fromkeys(map(str, switching if is_several else [switching]))


def _terms(
    given: Any,
    choices: Sequence[Choice],
    builders: Sequence[LikelihoodBuilder],
    argument: str,
    read: Any,
) -> list[dict[str, Any] | None]:
    """Give each stream the names that are meant for it; one list goes to those that have them."""
    known = [
        ["mean", *terms_by_name(x.predictors, ()), *([noise, "sigma"] if noise else [])]
        for x, noise in zip(builders, (x.family.noise for x in choices), strict=True)
    ]
    each = _split(given, choices, argument)
    if each is None:
        for i, name in enumerate(read(given)):
            every = list(dict.fromkeys(x for own in known for x in own))
            require_choice(f"{argument}[{i}]", name, every)
        return [{name: x for name, x in read(given).items() if name in own} for own in known]
    found = [None if x is None else read(x) for x in each]
    for choice, names, own in zip(choices, found, known, strict=True):
        for i, name in enumerate(names or ()):
            require_choice(f"{choice.argument(argument)}[{i}]", name, list(dict.fromkeys(own)))
    return found


def read_terms(
    switching: Any, by_series: Any, choices: Sequence[Choice], builders: Sequence[LikelihoodBuilder]
) -> list[tuple[list[str] | None, dict[str, Any]]]:
    """Say for each stream what switches, with None for all, and what varies by series."""
    switches: list[Any] = [None] * len(choices)
    if switching is not None:
        switches = _terms(switching, choices, builders, "switching", _as_names)
    if all(x == {} for x in switches):
        raise ValueError('switching is empty, so the regimes are all alike. List "mean" or more.')
    pooled = _terms(by_series, choices, builders, "by_series", read_by_series)
    return [(x if x is None else list(x), y or {}) for x, y in zip(switches, pooled, strict=True)]
