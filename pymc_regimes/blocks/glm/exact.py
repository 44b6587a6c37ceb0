"""The update of a law that is normal given some latent variables, such as Student's."""

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.blocks.glm.gaussian import (
    columns_in,
    draw_line,
    expand,
    posterior,
    select_predictors,
)
from pymc_regimes.blocks.glm.lines import gathered, group_line, group_points, n_groups, store_line
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.kernels.numerics.priors import draw_unused


@kernel
def set_normal_law(block: Fields, residuals: Floats, precisions: Floats) -> None:
    """Give each observation's residual and precision, as the latent variables have made them."""
    weights, scores = block.batch.weights, block.batch.scores
    for t in range(residuals.size):
        weights[t], scores[t] = precisions[t], precisions[t] * residuals[t]


@kernel
def draw_lines(block: Fields) -> float:
    """Select predictors and draw all coefficients, under the law that `set_normal_law` gave."""
    for g in range(n_groups(block)):
        points = group_points(block, g)
        weights = gathered(block.batch.weights, points.times)
        scores = gathered(block.batch.scores, points.times)
        expand(block, g, group_line(block, g), points.matrix, weights, scores)
    accepted = select_predictors(block)
    used = columns_in(block)
    for g in range(n_groups(block)):
        store_line(block, g, draw_line(block, g, used, posterior(block, g, used), 1.0))
    if block.included.size:
        draw_unused(block.priors)
    return accepted
