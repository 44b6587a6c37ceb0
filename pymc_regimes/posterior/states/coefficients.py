"""What describes each regime besides its moments: probabilities, coefficients and the like."""

import numpy as np
import pytensor.tensor as pt

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.contract import Values
from pymc_regimes.blocks.ordering import Key
from pymc_regimes.distributions.emission import Part
from pymc_regimes.distributions.inflated import InflatedRV
from pymc_regimes.inputs import probability_names
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.states.moments import sample_averages


def _chance_graphs(fit: Fit, part: Part) -> tuple[list[str], Tensor | None]:
    """Name a part's symbols or masses, and give their probabilities along a last axis."""
    node = part.inputs[0].owner
    if (symbols := fit.measures[part.column or 0].symbols) is not None:
        return probability_names(symbols), node.op.dist_params(node)[0]
    names, chances, rest = [], [], 1.0
    while node and isinstance(node.op, InflatedRV):
        _, elsewhere, chance = node.inputs
        names.append(f"p[{node.op.point:g}]")
        chances.append(rest * chance)
        node, rest = elsewhere.owner, rest * (1 - chance)
    return names, pt.stack(chances, -1) if chances else None


def _chances(fit: Fit, by_series: bool) -> dict[Key, Floats]:
    found: dict[Key, Floats] = {}
    for part in fit.parts:
        names, graph = _chance_graphs(fit, part)
        if graph is None:
            continue
        label = "" if part.column is None else f"{fit.emission.columns[part.column]}: "
        graph = pt.atleast_Nd(graph, n=fit.is_scored.ndim + 2)
        [averages] = sample_averages(fit, part, [graph], len(names), by_series)
        found |= {Key(label + x, "quantity"): averages[..., i] for i, x in enumerate(names)}
    return found


def _of_each_series(fit: Fit, name: str) -> Floats:
    return np.array([x for [x] in fit.evaluate([fit.model[name]])])


def regime_coefficients(fit: Fit, by_series: bool = False) -> dict[Key, Floats]:
    """Give each as draw by regime; or ``by_series``, as draw by series by regime.

    Probabilities are averaged over the sample, as the moments are.
    """
    whole, values, found = fit.structure.blocks[1], fit.draws.values, _chances(fit, by_series)
    if whole is None or (whole.derived and not whole.is_intact(fit.model)):
        return found  # after pm.do, its free variables no longer say what the others are
    shape = len(fit.draws), *fit.data.labels.shape[: int(by_series)], fit.n_regimes
    for block in whole.submodels:
        held: Values = {role: values[x] for role, x in block.variables.items() if x in values}
        slopes, quantities = block.slopes(held), block.quantities(held)
        if by_series:
            slopes, quantities = (
                {name: y[:, None] for name, y in x.items()} for x in (slopes, quantities)
            )
            if slopes and f"{block.name}_series_coef" in block.derived:
                slopes = block.by_name(_of_each_series(fit, f"{block.name}_series_coef"))
            for name in quantities:
                if f"{block.name}_series_{name}" in block.derived:
                    quantities[name] = _of_each_series(fit, f"{block.name}_series_{name}")
        own = {Key(block.labelled(name), "slope"): x for name, x in slopes.items()}
        own |= {Key(block.labelled(name), "quantity"): x for name, x in quantities.items()}
        found |= {key: np.broadcast_to(x[..., : fit.n_regimes], shape) for key, x in own.items()}
    return found
