"""Symbols whose probabilities switch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.contract import Block, Kernels, Observed, Values
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.hidden_markov import Independent
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.inputs import (
    Data,
    as_labelled,
    check_symbols,
    plain_symbols,
    probability_names,
    read_symbols,
    require_between,
)
from pymc_regimes.trellis import Layout


@dataclass(frozen=True)
class CategoricalPrior:
    """The prior of `SwitchingCategorical`: in each regime ``p ~ Dirichlet(concentration)``.

    Parameters
    ----------
    concentration : float, or one per symbol
        A dict or a pandas Series is matched to the symbols by name, and a list follows their
        order. The default is uniform over all probabilities.

    Examples
    --------
    >>> pr.CategoricalPrior({"dry": 4.0, "wet": 1.0}).concentration["dry"]
    4.0
    """

    concentration: Any = 1.0

    def __post_init__(self) -> None:
        require_between("concentration", as_labelled(self.concentration))


def _concentration(given: Any, symbols: pd.Index) -> Floats:
    names, given = symbols.tolist(), as_labelled(given)
    if isinstance(given, pd.Series):
        by_name = dict(given.items())
        if by_name.keys() != set(names):
            raise ValueError(
                f"concentration names {list(by_name)}, but the symbols are {names}. Give one "
                "value for each; a pd.Categorical can add symbols that the sample lacks."
            )
        given = [by_name[name] for name in names]
    if np.shape(given) not in ((), (len(names),)):
        raise ValueError(
            f"concentration has shape {np.shape(given)}. Give one number, or one for each of "
            f"{names}."
        )
    return np.full(len(names), given, np.float64)


@dataclass(frozen=True)
class Symbols(Independent):
    """Codes of symbols. The input is their law, whose probabilities are regime by symbol."""

    names: tuple[str, ...] = ()

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return f"categorical {' '.join(self.names)}"  # the codes alone do not say what was fitted

    def check_data(self, data: Data, argument: str) -> None:
        is_code = np.isin(np.nan_to_num(data.values), np.arange(len(self.names)))
        for position in np.argwhere(~is_code)[:1]:
            raise ValueError(
                f"{argument} is {data.values[*position]:g} at {data.labels.place(position)}, but "
                f"the codes of its symbols run from 0 to {len(self.names) - 1}."
            )

    def fill_gaps(self, value: Tensor) -> Tensor:
        return pt.switch(pt.isnan(value), 0, value)

    def _look_up(self, table: Tensor, value: Tensor, layout: Layout) -> Tensor:
        """Take each value's column of a regime by code table, as time by state."""
        return table[layout.regimes].T[self.fill_gaps(value).astype("int64")]

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        codes = pt.clip(self.fill_gaps(value).astype("int64"), 0, len(self.names) - 1)
        table = self._look_up(pt.log(self._probabilities(inputs)), codes, layout)
        return pt.switch(pt.eq(codes, value)[..., None], table, -np.inf)

    def log_cdfs(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> Tensor:
        table = self._look_up(pt.log(self._probabilities(inputs).cumsum(-1)), value, layout)
        return pt.switch((value < 0)[..., None], -np.inf, table)

    def _probabilities(self, inputs: Sequence[Tensor]) -> Tensor:
        [p] = inputs[0].owner.op.dist_params(inputs[0].owner)
        return p[(0,) * (p.ndim - 2)]


@dataclass(frozen=True, eq=False)
class CategoricalBlock(Block):
    names: tuple[str, ...]  # of the symbols' probabilities
    concentration: Floats

    @property
    def features(self) -> list[str]:
        return ["mean", "log sigma", *self.names]

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.categorical import update

        return Kernels.of(update, "describe", "log_prior", "draw_unused", "weigh_segments")

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        return {"concentration": self.concentration}


@recorded
def SwitchingCategorical(
    name: str,
    chain: Any,
    *,
    prior: CategoricalPrior | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    """Add a series of symbols whose probabilities switch, with priors and a Gibbs sampler.

    It adds ``{name}_p``, regime by ``{name}_symbol``. The chain's ``order`` may name a symbol's
    probability, as in ``order="p[wet]"``. PyMC's own arrays, such as ``observed_data`` and
    predictive samples, hold each symbol's place in ``{name}_symbol``, counted from 0.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    prior : CategoricalPrior, optional
    observed : whole numbers, booleans, text or a pandas Categorical
        The symbols are the sorted values, or a Categorical's categories, which may include
        some that never occur. None and NaN are gaps.

    Examples
    --------
    >>> weather = ["dry", "dry", "wet", None, "wet", "snow", "wet", "dry"]
    >>> with pm.Model() as model:
    ...     y = pr.SwitchingCategorical("sky", pr.DirichletChain("spell", 2), observed=weather)
    >>> model.coords["sky_symbol"]
    ('dry', 'snow', 'wet')
    """
    prior = read_prior(prior, CategoricalPrior)
    if observed is not None and not isinstance(observed, Variable):  # the builder refuses those
        observed = read_symbols(observed, "observed")
    builder = LikelihoodBuilder(name, chain, sampler, observed)
    symbols, size = observed.labels.symbols, builder.size
    check_symbols(symbols, "observed")
    concentration = _concentration(prior.concentration, symbols)

    codes = builder.data.values[~builder.data.is_gap].astype(np.int64)
    tilt = np.outer(np.linspace(-0.5, 0.5, size), np.linspace(-1, 1, len(symbols)))
    start = (np.bincount(codes, minlength=len(symbols)) + concentration) * np.exp(tilt)
    p = builder.free(
        "p",
        Prior("Dirichlet", concentration, shape=start.shape),
        start / start.sum(1, keepdims=True),
        (builder.dim, builder.coordinate("symbol", plain_symbols(symbols).tolist())),
    )
    names = tuple(probability_names(symbols))
    emission = Symbols(is_stacked=True, title="SwitchingCategorical", names=names)
    block = CategoricalBlock(*builder.fields, names, concentration)
    return builder.finish(emission, [pm.Categorical.dist(p)], block, known=known, dims=dims)
