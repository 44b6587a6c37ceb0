"""Emissions with a continuous state behind them, which Kim's filter sums out."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.emission import Emission, LinearForm
from pymc_regimes.ops.kim import KimGraph, kim_filter
from pymc_regimes.trellis import Layout

#: An emission that `uses_chain` gets so many further inputs from `Process.law_inputs`.
_OF_THE_CHAIN = 3


@dataclass(frozen=True)
class KimEmission(Emission):
    """Its table is the filter's, so a row's law depends on the previous regime and on the chain.

    Attributes
    ----------
    size : the number of variables
    n_shown : how many components of the state are the user's
    lags : how many of its own earlier values enter each variable
    """

    size: int
    n_regimes: int
    n_shown: int
    event_ndim: int = 1
    lags: int = 0
    memory: ClassVar[int] = 1  # type: ignore[misc]
    uses_chain: ClassVar[bool] = True  # type: ignore[misc]

    @property
    def reach(self) -> int:
        return 1

    @abstractmethod
    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm:
        """Give the system, with the first row's state for every regime."""

    def event_shape(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return (pt.constant(self.size, dtype="int64"),) * self.event_ndim

    def laws(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> list[Tensor]:
        raise NotImplementedError("The filter gives a row's law, which PyMC has no name for.")

    def rows(self, value: Tensor) -> Tensor:
        """Give the observations an axis of variables."""
        return (value if self.event_ndim else value[..., None]).astype("float64")

    def earlier(self, inputs: Sequence[Tensor], rows: Tensor) -> Tensor:
        """Give the `lags` rows that precede the first, oldest first."""
        return pt.full((*tuple(rows.shape)[:-2], self.lags, self.size), np.nan)

    def history(self, inputs: Sequence[Tensor], value: Tensor) -> Tensor:
        """Follow the axis of variables with one for the row itself and each of its lags."""
        rows = self.rows(value)
        padded = pt.concatenate([self.earlier(inputs, rows), rows], -2)
        shifts = range(self.lags + 1)
        return pt.stack([padded[..., self.lags - lag : -lag or None, :] for lag in shifts], -1)

    def is_seen(self, history: Tensor) -> Tensor:
        """Mark the values that the filter takes: those that have their own lags."""
        return ~pt.isnan(history).any(-1)

    def is_scored(self, value: Tensor) -> Tensor:
        return self.is_seen(self.history([], value)).any(-1)

    def start(self, inputs: Sequence[Tensor], form: LinearForm) -> tuple[Tensor, Tensor, Tensor]:
        """Give the probabilities of the trellis' first states, and the state's moments there."""
        return inputs[-_OF_THE_CHAIN], form.mean, form.cov

    def filter(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> KimGraph:
        """Run the filter."""
        form, history = self.linear_form(inputs), self.history(inputs, value)
        filled = pt.switch(pt.isnan(history), 0.0, history)
        errors = filled[..., 0]
        if self.lags:
            errors = errors - (form.own * filled[..., 1:]).sum(-1)
        init, *start = self.start(inputs, form)
        system = *form[:4], errors[..., None, :, None] - form.d, form.R, *start
        log_shares = pt.zeros(self.n_regimes) if form.log_shares is None else form.log_shares
        return kim_filter([init, *inputs[-2:]], system, log_shares, self.is_seen(history), layout)

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        table = self.filter(inputs, value, layout).table
        return pt.switch(pt.isnan(table), -np.inf, table)  # a value had no variance

    def carried(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> Tensor:
        """Hold the filter's results after each row, end to end, and then that row's lags."""
        found, lead = self.filter(inputs, value, layout), tuple(self.rows(value).shape)[:-1]
        parts = found.chances, found.means, found.covs, self.history(inputs, value)[..., 1:]
        return pt.concatenate([x.flatten(len(lead) + 1) for x in parts], -1)

    def resumed(self, inputs: Sequence[Tensor], carried: Tensor | None) -> tuple[Emission, list]:
        settings = {x.name: getattr(self, x.name) for x in fields(KimEmission)}
        return _Resumed(**settings, whole=self), [carried, *inputs]


@dataclass(frozen=True, kw_only=True)
class _Resumed(KimEmission):
    """The first input is what the filter `carried` out of the first row, which it so skips."""

    whole: KimEmission

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.whole.title

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return self.whole.fingerprint(inputs[1:])

    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, tuple[Tensor, int]]:
        return self.whole.parameters(inputs[1:])

    def simulate(self, inputs: Sequence[Tensor], regimes: Tensor, given: Any, noise: Any) -> Tensor:
        raise NotImplementedError("Rows that follow others are drawn given the filter's state.")

    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm:
        return self.whole.linear_form(inputs[1:])

    def earlier(self, inputs: Sequence[Tensor], rows: Tensor) -> Tensor:
        if not (inputs and self.lags):
            return super().earlier(inputs, rows)
        lags = inputs[0][..., -self.size * self.lags :]
        return lags.reshape((*tuple(lags.shape)[:-1], self.size, self.lags))[..., ::-1].mT

    def is_seen(self, history: Tensor) -> Tensor:
        return super().is_seen(history)[..., 0, :].set(np.array(False))

    def is_scored(self, value: Tensor) -> Tensor:
        return ~pt.isnan(self.rows(value)).all(-1)

    def start(self, inputs: Sequence[Tensor], form: LinearForm) -> tuple[Tensor, Tensor, Tensor]:
        carried, k, m = inputs[0], self.n_regimes, form.A.type.shape[-1]
        first = carried.type.shape[-1] - k * m * (m + 1) - self.size * self.lags
        means, covs = (
            carried[..., first + a : first + b] for a, b in ((0, k * m), (k * m, k * m * (m + 1)))
        )
        lead = (*carried.type.shape[:-1], 1, k, m)
        return carried[..., :first], means.reshape((*lead, 1)), covs.reshape((*lead, m))
