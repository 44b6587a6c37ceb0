"""The block of a regression with normal or Student noise, which several families use."""

from dataclasses import dataclass

from pymc_regimes.blocks.contract import Values
from pymc_regimes.blocks.glm.block import GLMBlock, Law
from pymc_regimes.blocks.sharing import tail_quantities


@dataclass(frozen=True, eq=False)
class RegressionBlock(GLMBlock):
    """Serves where a regime's parameters do not integrate out: some are shared or vary by series,
    the priors differ by regime, or the tails are Student's."""

    @property
    def work(self) -> int:
        return 6 * self.linear.mean.size + 20 * ("nu" in self.variables) + 10 * bool(self.pool)

    def law(self) -> Law:
        from pymc_regimes.blocks.glm import normal_law

        return normal_law.LAW

    def quantities(self, draws: Values) -> Values:
        return tail_quantities(draws)
