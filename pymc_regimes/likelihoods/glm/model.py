"""Generalised linear models whose coefficients switch, alone or as streams on one path."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from pymc_regimes._typing import Tensor
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.glm import counts
from pymc_regimes.blocks.likelihood import LikelihoodBuilder
from pymc_regimes.blocks.linear import add_table
from pymc_regimes.blocks.product import StreamsBlock
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.distributions.streams import Streams
from pymc_regimes.inputs import (
    EXPOSURE,
    TRIALS,
    Data,
    by_stream,
    check_symbols,
    probability_names,
    read_scalar,
    read_streams,
    require_count,
)
from pymc_regimes.likelihoods.glm import arguments
from pymc_regimes.likelihoods.glm.arguments import Choice
from pymc_regimes.likelihoods.glm.masses import add_with_masses, read_masses
from pymc_regimes.likelihoods.glm.prior import GLMPrior
from pymc_regimes.likelihoods.glm.stream import Stream
from pymc_regimes.likelihoods.glm.supports import Codes, Reals, Successes


def _read_observed(choices: list[Choice], observed: Any) -> Data:
    if choices[0].stream is None:
        return read_scalar(observed, choices[0].family.holds, "observed")
    return read_streams(observed, {x.stream: x.family.holds for x in choices}, "observed")


def _support(choice: Choice, data: Data, sizes: Any, zeros: Any) -> Reals:
    """Describe what a stream can emit, and refuse observations outside that."""
    argument, support = choice.argument("observed"), choice.family.support
    masses = read_masses(zeros, choice.family, data, choice.argument("zeros"))
    emission = support(family=choice.name, masses=masses)
    if choice.family.holds != "numbers" and data.labels.symbols is not None:
        check_symbols(data.labels.symbols, argument)
        emission = Codes(family=choice.name, names=tuple(probability_names(data.labels.symbols)))
    elif choice.family.size == TRIALS and isinstance(sizes, int):
        emission = Successes(family=choice.name, trials=sizes)
    emission.check_data(data, argument)
    return emission


def _constant_trials(choice: Choice, given: Any) -> Any:
    """Read trials that are the same in every row as an int, which forecasts then know too."""
    if choice.family.size != TRIALS or not (given is None or np.isscalar(given)):
        return given
    whole: Any = int(given) if isinstance(given, float) and given.is_integer() else given
    return 1 if whole is None else require_count(choice.argument(TRIALS), whole)


def _add_sizes(choice: Choice, builder: LikelihoodBuilder, given: Any) -> Any:
    """Put any exposures, or trials that vary, in the model as data."""
    size = choice.family.size
    if size is None or given is None or (size == TRIALS and isinstance(given, int)):
        return given
    table, builder.data = counts.match_sizes(size, given, builder.data, choice.argument("observed"))
    return add_table(builder, table)


@recorded
def SwitchingGLM(
    name: str,
    chain: Any,
    X: Any = None,
    *,
    family: str | Mapping[Hashable, str],
    trials: Any = None,
    exposure: Any = None,
    zeros: Literal["auto"] | bool | Mapping[Hashable, Any] = "auto",
    switching: Any = None,
    by_series: Any = None,
    prior: GLMPrior | Mapping[Hashable, GLMPrior] | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    """Add positive, bounded, binary, graded or circular data, with priors and a Gibbs sampler.

    It adds ``{name}_coef``, regime by predictor on the scale of the link, and the family's own
    parameter, such as ``{name}_shape``. A stream's are ``{name}_{column}_coef`` and so on.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    X : array, data frame or `formula`, optional
        As for `SwitchingRegression`.
    family : str, or a dict from column to family
        "normal", "student", "lognormal", "gamma", "beta", "binomial", "poisson",
        "negative_binomial", "von_mises", "categorical" or "ordinal". A dict puts those columns of
        ``observed`` on one path, as streams with gaps of their own. Each argument from ``X`` to
        ``prior`` may then be a dict by column; otherwise it goes to every stream that takes it.
    trials : int, or values in any form that ``observed`` takes, optional
        Of binomial counts; by default one. If they vary, forecasts need ``trials=`` too.
    exposure : optional
        Of Poisson or negative binomial counts, as for `SwitchingPoisson`.
    zeros : "auto" or bool
        Whether gamma and lognormal amounts have a mass at zero, and proportions at zero and one; by
        default those that occur. The log odds of each, ``{name}_zero_coef`` and
        ``{name}_one_coef``, have the mean's predictors, and switch and vary by series with it.
    switching : list, optional
        What differs by regime, from "intercept" (or "mean"), the family's own parameter (or
        "sigma") and the columns of ``X``; by default all.
    by_series : list, optional
        What varies by series in a panel, from the same names; see `SwitchingNormal`.
    prior : GLMPrior, optional

    Examples
    --------
    >>> track = pd.DataFrame({"step": [0.1, 0.0, 2.1, 3.5], "angle": [np.nan, 2.9, 0.1, -0.2]})
    >>> with pm.Model() as model:
    ...     laws = {"step": "gamma", "angle": "von_mises"}
    ...     y = pr.SwitchingGLM("track", pr.DirichletChain("mode", 2), family=laws, observed=track)
    >>> [rv.name for rv in model.free_RVs if rv.name.startswith("track_step")]
    ['track_step_coef', 'track_step_shape', 'track_step_zero_coef']
    """
    choices = arguments.read_families(family)
    has_streams, read = isinstance(family, Mapping), partial(_read_observed, choices)
    whole = LikelihoodBuilder(name, chain, sampler, observed, None if has_streams else X, read=read)
    builders = [whole]
    if has_streams:
        is_panel = len(whole.data.labels.shape) > 1  # or else no dict is by series
        for argument, given in {"X": X, TRIALS: trials, EXPOSURE: exposure}.items():
            by_stream(given, [x.stream for x in choices], argument, has_other_keys=is_panel)
        pairs = enumerate(zip(choices, arguments.for_each(X, choices, "X"), strict=True))
        # A slash would make a folder in a saved fit.
        builders = [
            whole.for_stream(i, str(x.stream).replace("/", "_"), own) for i, (x, own) in pairs
        ]
    each = zip(
        choices,
        builders,
        arguments.read_sizes(trials, exposure, choices),
        arguments.read_zeros(zeros, choices),
        arguments.read_priors(prior, choices),
        arguments.read_terms(switching, by_series, choices, builders),
        strict=True,
    )
    data, tables, supports, built = whole.data, {}, [], []
    for i, (choice, builder, given, own_zeros, own_prior, terms) in enumerate(each):
        column, given = i if has_streams else None, _constant_trials(choice, given)
        supports.append(support := _support(choice, builder.data, given, own_zeros))
        sizes = _add_sizes(choice, builder, given)
        data = data.with_stream(column, builder.data)  # with any gaps that its tables make
        for table in (x for x in (builder.table, sizes) if isinstance(x, tuple)):
            tables[(table[0].argument, i) if has_streams else table[0].argument] = table
        label = str(choice.stream) if has_streams else ""
        place = {"column": column, "label": label, "skipped": (), "is_alone": not has_streams}
        stream = Stream(builder, own_prior, choice.family.noise, terms[0], terms[1], sizes, place)
        if support.masses:
            built.append(add_with_masses(stream, choice.family, support.masses))
        else:
            built.append(choice.family.add(stream))

    (laws, blocks), whole.data = zip(*built, strict=True), data
    options = {"tables": tables, "known": known, "dims": dims}
    if not has_streams:
        return whole.finish(supports[0], list(laws), blocks[0], **options)
    names = tuple(x.stream for x in choices)
    emission = Streams(
        tuple((x, y, 1) for x, y in zip(names, supports, strict=True)), "SwitchingGLM"
    )
    return whole.finish(emission, list(laws), StreamsBlock.of(whole, blocks, names), **options)
