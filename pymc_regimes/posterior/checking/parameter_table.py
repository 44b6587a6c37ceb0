"""Every parameter of a fit, one to a row."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_regimes._graph import parents
from pymc_regimes._typing import Floats
from pymc_regimes.blocks.contract import Block, other_regimes, slots_in_use, submodels_of
from pymc_regimes.posterior.checking.agreement import FEWEST_DRAWS
from pymc_regimes.posterior.checking.efficiency import by_column
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit

COLUMNS = ["block", "parameter", "regime", "mean", "sd", "lower", "upper", "r_hat", "ess"]


class _Row(NamedTuple):
    block: str
    parameter: str
    regime: Any
    draws: Floats


def _dims_along(fit: SeriesFit, blocks: list[Block], axis: str) -> set[str]:
    """Name the dimensions that the blocks' variables have on one kind of axis."""
    dims = fit.model.named_vars_to_dims
    each = (x for block in submodels_of(blocks) for x in block.variable_axes.items())
    return {
        d
        for name, axes in each
        for d, kind in zip(dims.get(name, ()), axes, strict=False)
        if kind == axis
    }


def _shown(fit: SeriesFit, block: Block, series_dims: set[str]) -> list[str]:
    """Name a block's variables, but for each series' own and those behind a derived one."""
    model = fit.model

    def is_common(name: str) -> bool:
        return name in model.named_vars and series_dims.isdisjoint(
            model.named_vars_to_dims.get(name, ())
        )

    derived = list(filter(is_common, block.derived))
    behind = {x.name for x in parents(model, [model[name] for name in derived])}
    for part in block.submodels:
        behind -= {x.included for x in [part.selection] if x}
        behind -= {x.variable for x in [part.count] if x}
        if part.linear and part.linear.columns:
            behind -= {part.variables.get("coef")}
    free = [x for x in block.variables.values() if is_common(x) and x not in behind]
    return [name for name in model.named_vars if name in {*derived, *free}]


def _entries(
    labels: list[Any], kinds: list[Any], block: Block | None
) -> Iterator[tuple[tuple[int, ...], list[Any]]]:
    """Give each entry's place and labels. A move is named by its target, unless it is forbidden."""
    for place in np.ndindex(*map(len, labels)):
        words = [x[i] for x, i in zip(labels, place, strict=True)]
        if "move" in kinds:
            regimes, axis = labels[kinds.index("regime")], kinds.index("move")
            source = place[kinds.index("regime")]
            target = other_regimes(len(regimes))[source, place[axis]]
            if block and block.pattern and not block.pattern.allowed[source, target]:
                continue
            words[axis] = f"to {regimes[target]}"
        elif kinds.count("regime") == 2:
            words[-1] = f"to {words[-1]}"
        yield place, words


def _rows_of(
    fit: SeriesFit, block: Block | None, name: str, draws: Any, kind_of: Mapping[Any, str]
) -> Iterator[_Row]:
    """Give a row for each entry. Equal entries have one, and fixed ones have none."""
    model, regimes = fit.model, fit.regime_names if isinstance(fit, Fit) else []
    dims = [*model.named_vars_to_dims.get(name, ()), *[None] * draws.ndim][: draws.ndim - 1]
    labels = [
        list(model.coords.get(x) or range(n))[:n]
        for x, n in zip(dims, draws.shape[1:], strict=True)
    ]
    kinds = [kind_of.get(x) for x in dims]
    if block is None:  # only its coordinates can tell
        kinds = [
            "regime" if dim and x == regimes else None for dim, x in zip(dims, labels, strict=True)
        ]
    role, seen = name.removeprefix(f"{block.name}_") if block else name, set()
    keeps_fixed = len(draws) == 1 or (block and any(x.selection for x in block.submodels))
    for place, words in _entries(labels, kinds, block):
        own, regime = draws[:, *place], None
        if "regime" in kinds:
            axis = kinds.index("regime")
            every, regime = draws[:, *place[:axis], :, *place[axis + 1 :]], words.pop(axis)
            if len(regimes) > 1 and np.ptp(own) and (every == own[:, None]).all():
                regime = None
            elif block and block is fit.blocks[1] and place[axis] in fit.silent_regimes:
                continue
        key = regime, own.tobytes()
        if (key not in seen) if np.ptp(own) else keeps_fixed:
            parameter = role + (f"[{', '.join(map(str, words))}]" if words else "")
            yield _Row(block.name if block else name, parameter, regime, own)
        seen.add(key)


def _rows(fit: SeriesFit, blocks: list[Block]) -> Iterator[_Row]:
    model, series_dims = fit.model, _dims_along(fit, blocks, "series")
    owners: dict[str, Block | None] = {
        x: block for block in blocks for x in _shown(fit, block, series_dims)
    }
    ours = {name for block in blocks for name in block.variables.values()}
    owners |= {name: None for name in fit.draws.values if name not in ours}
    names = [
        x for x in owners if {y.name for y in parents(model, [model[x]])} <= fit.draws.values.keys()
    ]
    kinds = {dim: axis for axis in ("regime", "move") for dim in _dims_along(fit, blocks, axis)}
    lengths = slots_in_use(blocks, fit.n_regimes) if isinstance(fit, Fit) else {}
    arrays = fit.evaluator([model[x].copy() for x in names]).over(fit.draws.values) if names else []
    for name, draws in zip(names, arrays, strict=True):
        cuts = (slice(lengths.get(dim)) for dim in model.named_vars_to_dims.get(name, ()))
        rows = _rows_of(fit, owners[name], name, draws[:, *cuts].astype(np.float64), kinds)
        yield from sorted(rows, key=lambda row: row.regime is None)  # the shared ones come last


def parameter_table(fit: SeriesFit, chains: np.ndarray, prob: float) -> pd.DataFrame:
    """Tabulate the parameters; ``chains`` says which MCMC chain each draw is from."""
    blocks = [x for x in fit.blocks if x]
    if not (rows := list(_rows(fit, blocks)) if fit.draws.values else []):
        return pd.DataFrame(columns=COLUMNS)
    draws, (r_hat, ess) = np.array([x.draws for x in rows]).T, np.full((2, len(rows)), np.nan)
    # With an unknown count, the chains have unequal numbers of the draws that are shown.
    by_chain, varies = [draws[chains == x] for x in np.unique(chains)], np.ptp(draws, 0) > 0
    if (length := min(map(len, by_chain))) >= FEWEST_DRAWS and varies.any():
        even = np.array([x[:length, varies] for x in by_chain])
        with np.errstate(all="ignore"):  # a chain may be constant
            ess[varies] = by_column("ess", even)
            r_hat[varies] = by_column("rhat", even) if len(even) > 1 else np.nan
    names = (pd.Series([x[i] for x in rows], dtype=object if i == 2 else None) for i in range(3))
    bounds = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], 0)
    columns = *names, draws.mean(0), draws.std(0), *bounds, r_hat, ess
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
