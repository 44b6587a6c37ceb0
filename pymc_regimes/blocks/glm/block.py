"""What a law provides, and the block that turns it into a family."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm

from pymc_regimes import kernels
from pymc_regimes._typing import Bools, Floats, Ints
from pymc_regimes.blocks.contract import Kernels, Observed, Values
from pymc_regimes.blocks.design import LinearBlock
from pymc_regimes.blocks.pooling.pool import (
    COMMON,
    OFFSETS,
    SPREADS,
    PoolLayout,
    Shift,
    population_shifts,
)
from pymc_regimes.blocks.priors import places_of
from pymc_regimes.blocks.specification import Of, Parameter


def _unchanged(y: Floats, *extras: Floats) -> Floats:
    return y.copy()


def _nothing(y: Floats, *extras: Floats) -> Floats:
    return np.zeros_like(y)


@dataclass(frozen=True, kw_only=True)
class Law:
    """How an observation ``y`` depends on its linear predictor ``eta``.

    Its kernels take a ``batch``: the first ``size`` entries of ``y`` and ``eta``, all of one
    regime; that regime's ``parameters``, in the order in which they were added to the model; and
    the law's ``constants``. Its ``extras`` hold a row for each of `GLMBlock.extras`. A ``y`` may
    be NaN, and its results are then ignored.

    Attributes
    ----------
    log_density : writes ``batch.log_density``. Unless ``batch.is_whole``, it may leave out any
        terms that lack ``eta``
    moments : sets ``batch.mean`` and ``batch.sd`` at ``eta[0]``, to tell regimes apart; and
        ``batch.features``, if the block has any after its slopes
    derivatives : writes the log density's slope in ``eta`` to ``batch.scores``, and minus its
        curvature, or the expectation of that, to ``batch.weights``. The update is then by
        Metropolis, and draws the law's parameters too; they must be positive
    augment : stands instead of ``derivatives`` where latent variables make the law normal. It takes
        the block's record, draws those and the law's parameters, and calls `exact.set_normal_law`
    guess : takes the block's record, and writes ``guesses`` that suit the path better than ``link``
    cells : quicker kernels than those of `cells`, for a pool
    link : gives a rough ``eta`` for each ``y`` by itself, from which Newton's method starts
    log_base : gives the terms of the log density in ``y`` alone, if ``log_density`` lacks them.
        Both take any extras as further arguments
    """

    log_density: Any
    moments: Any
    derivatives: Any = None
    augment: Any = None
    guess: Any = None
    cells: tuple[Any, Any] | None = None
    link: Callable[..., Floats] = _unchanged
    log_base: Callable[..., Floats] = _nothing
    constants: tuple[float, ...] = ()


def _patterns(rows: list[Floats]) -> Ints:
    """Number the distinct columns of a table; give nothing if few of them repeat."""
    patterns = np.zeros(rows[0].size, np.int64)
    for row in rows:
        codes, values = pd.factorize(row, use_na_sentinel=False)
        patterns, found = pd.factorize(patterns * len(values) + codes)
        if 2 * len(found) > patterns.size:
            return np.zeros(0, np.int64)
    return patterns.astype(np.int64)


@dataclass(frozen=True, eq=False)
class GLMBlock(LinearBlock):
    """A regression whose subclass gives the `law`. All its priors must be declared ones.

    Any parameter that is not a coefficient, a flag of selection, the pool's or one of the
    ``hyperparameters`` is the law's.
    """

    #: The roles of parameters that only priors lean on. The subclass must update them.
    hyperparameters: ClassVar[tuple[str, ...]] = ()

    def law(self) -> Law:
        """Load the law's kernels. Import them here, since importing numba is slow."""
        raise NotImplementedError

    def offsets(self, model: pm.Model, data: Observed) -> Floats:
        """Give the known part of each linear predictor, with all series end to end."""
        return np.zeros(data.y.size)

    def extras(self, model: pm.Model, data: Observed) -> list[Floats]:
        """Give whatever else the law needs to know of each observation, such as its trials."""
        return []

    def count_regimes(self, values: Values) -> int:
        """Say how many regimes there is room for."""
        return next(
            len(values[role]) for role, x in self.parameters.items() if x.regime_axes == (0,)
        )

    @property
    def _law_parameters(self) -> dict[str, Parameter]:
        others = {*self.linear.parts, "included", *SPREADS, *OFFSETS, *self.hyperparameters}
        return {role: x for role, x in self.parameters.items() if role not in others}

    @property
    def switches(self) -> Bools:
        switches = self.linear.switches
        return np.ones(self.linear.mean.size, bool) if switches is None else switches

    @property
    def is_joint(self) -> bool:
        """Whether all regimes' coefficients are one group."""
        return not self.switches.all()

    @property
    def fingerprint(self) -> str:
        switches = self.linear.switches
        own = "" if switches is None else f"switching {np.flatnonzero(switches).tolist()}"
        return own + super().fingerprint

    @property
    def orders(self) -> list[str]:
        own = [x.regime_axes for x in self._law_parameters.values()]
        spread_differs = any(own) or (not own and self.linear.switches is None)
        flags = [self.switches.any(), spread_differs, *self.switches[1:]]
        return [name for name, flag in zip(super().orders, flags, strict=False) if flag]

    @property
    def work(self) -> int:
        n_pooled = len(self.pool.terms) if self.pool else 0
        return 10 * self.linear.mean.size + 100 * (len(self._law_parameters) + n_pooled)

    def quantities(self, draws: Values) -> Values:
        own = {x.name: draws[role] for role, x in self._law_parameters.items() if role in draws}
        return {name: x.reshape(len(x), -1) for name, x in own.items()}

    def kernels(self) -> Kernels:
        from pymc_regimes.blocks.glm import cells, exact, lines

        law = self.law()
        update = (law.augment, exact.draw_lines) if law.augment else self._metropolis_update()
        note_cells, fit_cells = law.cells or (cells.note_cells, cells.fit_cells)
        return Kernels(
            tabulate=lines.tabulate,
            update=(law.guess, *update, note_cells if self.pool else None),
            describe=lines.describe,
            fit_cells=fit_cells if self.pool else None,
        )

    def _metropolis_update(self) -> tuple[Any, ...]:
        from pymc_regimes.blocks.glm import metropolis, relocation

        for role, parameter in self.parameters.items():
            terms = getattr(parameter.prior and parameter.prior.second, "terms", ())
            if any(isinstance(x, Of) for x in terms):
                raise NotImplementedError(f"The prior of {role} may not lean on a parameter.")
        stages = [metropolis.draw_lines]
        if self.linear.inclusion is not None:
            stages.append(metropolis.select)
        if self._law_parameters:
            stages.append(metropolis.draw_parameters)
        if self.can_relocate:
            stages.append(relocation.relocate)
        return tuple(stages)

    @property
    def can_relocate(self) -> bool:
        """Whether each regime has parameters of its own, which a break can take along."""
        is_apart = not self.is_joint and all(x.regime_axes for x in self._law_parameters.values())
        return is_apart and self.is_exchangeable and not self.pool

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        [data], linear, law = series, self.linear, self.law()
        y, offsets = data.y.ravel(), self.offsets(model, data)
        rows = np.ascontiguousarray(np.nan_to_num(self.rows(model, data)))
        shares = ~np.isnan(y) / max((~np.isnan(y)).sum(), 1)
        extras = np.nan_to_num(np.reshape(self.extras(model, data), (-1, y.size)))
        layout = self._layout(places_of(values), self.count_regimes(values))
        batch = kernels.compiler.record.Record(
            **{x: np.zeros(y.size) for x in ("y", "eta", "log_density", "scores", "weights")},
            size=0,
            extras=np.zeros(extras.shape),
            features=np.zeros(len(self.features) - len(rows) - 1),
            parameters=np.zeros(layout["law_entries"].shape[1]),
            constants=np.array(law.constants, float),
            is_whole=True,
            mean=0.0,
            sd=0.0,
        )
        programs = {
            name: kernels.compiler.record.Program([(getattr(law, name), batch)])
            for name in ("log_density", "moments", "derivatives")
        }
        first = self.parameters[next(iter(linear.parts))]
        # Without the values by role, the record is alike for all laws, so they compile once.
        return (dict.fromkeys(values) | layout | programs) | {
            "batch": batch,
            "rows": rows,
            "offsets": offsets,
            "extras": extras,
            "times": np.arange(y.size),
            "patterns": np.arange(0) if law.augment else _patterns([y, offsets, *rows, *extras]),
            "guesses": law.link(np.nan_to_num(y), *extras),
            "log_base": law.log_base(np.nan_to_num(y), *extras),
            "typical_extras": extras @ shares,
            "levels": np.r_[1.0, rows[1:] @ shares],
            "typical_offset": float(offsets @ shares),
            "scale": linear.scale,
            "lags": np.array(linear.lags, np.int64),
            "included": values.get("included", np.empty(0)),
            "flags": linear.flags,
            "log_odds": linear.log_odds,
            "is_logged": first.support == "positive",
            "is_joint": self.is_joint,
            "is_one_series": len(data.y) == 1,
            "pivots": self._pivots,
            "least_factor": self.pool.least_factor if self.pool else 0.0,
            "cells": self._room_for_cells(len(layout["entries"]), *data.y.shape),
        }

    @property
    def _pivots(self) -> Floats:
        """The pool's pivots, less the origin that the kernels' predictors have."""
        if self.pool is None:
            return np.empty(0)
        origin = np.r_[self.linear.origin + np.zeros(self.linear.mean.size), 0.0]
        return self.pool.pivots - origin[self.pool.targets]

    def _room_for_cells(self, n_regimes: int, n_series: int, n_steps: int) -> Any:
        n_series, size = n_series * bool(self.pool), self.linear.mean.size
        return kernels.compiler.record.Record(
            bounds=np.zeros(n_regimes * n_series + 1, np.int64),
            line=np.zeros(size),
            rows=np.zeros((size, n_series * n_steps)),
            lines=np.zeros((n_regimes, n_series, size)),
            products=np.zeros((n_regimes, n_series, size + 1, size + 1)),
            **{name: np.zeros(n_series * n_steps) for name in ("repeats", "offsets")},
            times=np.zeros(n_series * n_steps, np.int64),
            **{name: np.zeros((n_regimes, n_series)) for name in ("counts", "sigmas")},
        )

    def pool_layout(self, record: Any) -> PoolLayout:
        assert self.pool is not None
        pool, (intercepts, *slopes) = self.pool, record.entries.T.tolist()
        population = np.column_stack([record.entries, record.law_entries])[:, pool.targets]
        shifts = population_shifts(population, pool)
        if pool.targets[0] != 0:
            return PoolLayout(population, shifts)
        # A line turns about its pivot, while a series' data lie about their own means.
        is_seen = ~np.isnan(record.y).reshape(len(record.pool.common), -1)
        totals = (record.rows.reshape(-1, *is_seen.shape) * is_seen).sum(-1)
        gaps = totals / np.maximum(is_seen.sum(1), 1) - record.levels[:, None]
        gaps = np.where(is_seen.any(1), gaps, 0.0)
        shifts = [x for x in shifts if pool.targets[x.term or 0] in (0, len(slopes) + 1)]
        for a, entries in enumerate(slopes, 1):
            [terms] = np.nonzero(pool.targets == a)
            if terms.size:
                term, pivot, loads = int(terms[0]), record.pivots[terms[0]], 1.0
            elif abs(gaps[a]).max() > 0.1 * record.rows[a, is_seen.ravel()].std():
                term, pivot, loads = 0, record.levels[a], gaps[a]
            else:
                continue
            cells = range(len(entries)) if self.switches[a] and pool.differs[term] else ()
            for cell in (COMMON, *cells):
                chosen = slice(None) if cell == COMMON else slice(cell, cell + 1)
                steps = dict.fromkeys(intercepts[chosen], -pivot) | dict.fromkeys(
                    entries[chosen], 1
                )
                shifts.append(Shift(steps, term, cell, loads))
        couplings = np.vstack([0 * gaps[0], gaps[1:], 0 * gaps[0]])[pool.targets].T
        return PoolLayout(population, shifts, couplings)

    def _layout(self, places: dict[str, Ints], n_regimes: int) -> dict[str, Any]:
        """Say where each value lies and in which group, and make room for the groups' normal laws.

        A joint group has the shared coefficients first, and then each regime's own in turn.
        """
        switches = self.switches
        entries = np.empty((n_regimes, switches.size), np.int64)
        for role, terms in self.linear.parts.items():
            entries[:, terms] = places[role].reshape(-1, terms.size)
        law_entries = np.empty((n_regimes, 0), np.int64)
        for role, x in self._law_parameters.items():
            rows = places[role].reshape(n_regimes if x.regime_axes else 1, -1)
            law_entries = np.hstack([law_entries, rows.repeat(n_regimes // len(rows), 0)])

        shared, own = np.flatnonzero(~switches), np.flatnonzero(switches)
        members, terms = entries, own
        if self.is_joint:
            members = np.r_[entries[0, shared], entries[:, own].ravel()][None]
            terms = np.r_[shared, np.tile(own, n_regimes)]
        columns = np.empty(entries.max() + 1, np.int64)
        columns[members] = np.arange(terms.size)
        return {
            "entries": entries,
            "law_entries": np.ascontiguousarray(law_entries),
            "members": members,
            "terms": terms,
            "columns": columns[entries],
            "n_own": own.size,
            "roots": np.zeros((len(members), terms.size + 1, terms.size)),
            **{name: np.zeros(members.shape) for name in ("centres", "means", "sds")},
        }
