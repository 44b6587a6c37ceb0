"""Symbols, each of which has log odds against the first that are a line.

Given the other lines, one line is a binomial regression of whether its symbol came up, with an
offset. So each has a block of its own, and the kernels here join them.

Times with the same predictors, in the same series if that matters, have one *setting*. ``examples``
holds a time of each, and ``etas`` the linear predictors by regime, setting and line.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.contract import Block, Kernels
from pymc_regimes.blocks.glm.lines import n_series, write_cell_line
from pymc_regimes.inputs import plain_symbols, probability_names
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.compiler.record import Program, Record, run
from pymc_regimes.likelihoods.glm.families.binomial import EventBlock, log_odds_of
from pymc_regimes.likelihoods.glm.products import SymbolsBlock
from pymc_regimes.likelihoods.glm.stream import Built, Family, LinkScales, Stream
from pymc_regimes.likelihoods.glm.supports import Codes


@kernel
def _note_line(own: Fields) -> None:
    """Write one line's ``etas``."""
    block, rows, line = own.block, own.block.rows, np.empty(len(own.block.rows))
    n_steps = block.y.size // n_series(block)
    for k in range(block.count):
        etas, series = own.etas[k, :, own.line], -1
        for i, t in enumerate(own.examples):
            if t // n_steps != series:
                series = t // n_steps
                write_cell_line(block, k, series, line)
            etas[i] = 0.0
            for a, coefficient in enumerate(line):
                etas[i] += coefficient * rows[a, t]


@kernel
def _log_totals(own: Fields, without: int) -> Floats:
    """Give the log of the odds of all symbols together, but for one line's: regime by setting."""
    etas, totals = own.etas, np.empty((own.block.count, own.examples.size))
    for k, i in np.ndindex(totals.shape):
        largest, total = 0.0, 0.0
        for j in range(etas.shape[2]):
            largest = max(largest, etas[k, i, j] * (j != without))
        for j in range(etas.shape[2]):
            total += np.exp(etas[k, i, j] - largest) if j != without else 0.0
        totals[k, i] = largest + np.log(total + np.exp(-largest))
    return totals


@kernel
def _set_offsets(update: Fields) -> float:
    """Note the lines that have ``changed``, and prepare one line's regression."""
    run(update.changed)
    own = update.own
    totals, offsets, path = _log_totals(own, own.line), own.block.offsets, own.block.path
    for t, setting in enumerate(own.settings):
        offsets[t] = -totals[np.uint64(path[t]), np.uint64(setting)]
    return 1.0


@kernel
def _tabulate(own: Fields) -> None:
    """Write one line's terms; the first also takes the part that all symbols share."""
    y, table, power, settings = own.block.y, own.block.table, own.block.power, own.settings
    totals = np.zeros((own.block.count, own.examples.size)) if own.line else _log_totals(own, -1)
    for k, total in enumerate(totals):
        etas = own.etas[k, :, own.line]
        for t in range(np.uint64(y.size)):
            i = np.uint64(settings[t])
            table[t, k] = 0.0 if np.isnan(y[t]) else power * (y[t] * etas[i] - total[i])


@dataclass(frozen=True, eq=False)
class ContrastBlock(EventBlock):
    def kernels(self) -> Kernels:
        return replace(super().kernels(), tabulate=())  # `MultinomialBlock` does it


@dataclass(frozen=True, eq=False)
class MultinomialBlock(SymbolsBlock):
    def couplings(self, records: Mapping[Block, Any]) -> dict[tuple[Block, str], Any]:
        blocks = [records[x] for x in self.members]
        first = blocks[0]
        series = np.arange(first.y.size) * len(first.pool.common) // first.y.size
        _, examples, settings = np.unique(np.vstack([series, first.rows]), True, True, axis=1)
        shared: dict[str, Any] = {"examples": examples, "settings": settings.ravel()}
        shared["etas"] = np.zeros((len(first.entries), examples.size, len(blocks)))
        lines = [Record(block=x, line=j, **shared) for j, x in enumerate(blocks)]
        note_all, found = [(_note_line, x) for x in lines], {}
        for j, (member, own) in enumerate(zip(self.members, lines, strict=True)):
            found[member, "tabulate"] = Program([*([] if j else note_all), (_tabulate, own)])
            changed = Program(note_all if j == 0 else [note_all[j - 1]])
            found[member, "update"] = Program([(_set_offsets, Record(own=own, changed=changed))])
        return found


def _add(stream: Stream) -> Built:
    builder, symbols = stream.builder, stream.symbols
    first, *others = plain_symbols(symbols).tolist()
    lines, etas = [], []
    for code, name in enumerate(others, 1):
        line = stream.submodel(
            f"logit{code}", f"{name} against {first}", stream.prior, is_alone=False
        )
        height = log_odds_of(*((stream.data.values == x).sum() for x in (code, 0)))
        etas.append(line.add_line(LinkScales.of_log_odds(height)))
        lines.append(line)

    members = [line.block(ContrastBlock, 1, code) for code, line in enumerate(lines, 1)]
    symbol_dim = builder.coordinate("symbol", others)
    predictor_dim = builder.coordinate("predictor", members[0].linear.names, "predictor")
    dims = builder.dim, symbol_dim, predictor_dim
    builder.derived("coef", pt.stack([x.coef for x in lines], -2), dims)
    if members[0].pool:
        by_series = pt.stack([x.series_coef for x in lines], -2)
        builder.derived("series_coef", by_series, (members[0].pool.dim, *dims))
    names = tuple(probability_names(symbols))
    block = MultinomialBlock.of(builder, members, names, label=stream.place["label"])
    return Built(pm.Categorical.dist(logit_p=pt.stack([0 * etas[0], *etas], -1)), block)


CATEGORICAL = Family(_add, Codes, holds="symbols")
