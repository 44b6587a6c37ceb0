"""The law of a return given its regime and all the returns before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_regimes import ops
from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.emission import Emission
from pymc_regimes.distributions.process import series_shape
from pymc_regimes.ops.kernel_op import KernelOp, flatten_batch, restore_batch
from pymc_regimes.trellis import Layout

#: The parameters of the variance's recursion, in the order that everything here keeps.
RECURSION = ("omega", "alpha", "gamma", "beta")
_RULES = (
    "omega > 0, alpha >= 0, alpha + gamma >= 0, beta >= 0, alpha + gamma / 2 + beta < 1, nu > 2"
)


class SimulateReturns(KernelOp):
    package, kernel = "pymc_regimes.likelihoods.garch", "ahead.simulate"
    gufunc_signature = "(n,t),(n,t),(n,t,j),(a,u,k,p)->(n,t)"
    integer_inputs = (1,)


class ResumeReturns(SimulateReturns):
    kernel = "ahead.simulate_from"
    gufunc_signature = "(n,t),(n,t),(n,t,j),(a,u,k,p),(b,k)->(n,t)"


@dataclass(frozen=True)
class GARCH(Emission):
    """The inputs are the first return, mu, those of `RECURSION` and, for Student tails, nu.

    `resize` then adds the Student noise.
    """

    is_student: bool = False
    title: str = "SwitchingGARCH"
    lags: int = 1
    takes_own_parameters: bool = True

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return f"garch {'student' if self.is_student else 'normal'}"

    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, tuple[Tensor, int]]:
        by_regime = zip((*RECURSION, "nu"), inputs[2:], strict=False)
        return {"mu": (inputs[1], -1)} | {name: (x, 0) for name, x in by_regime}

    def map_series(self, inputs: Sequence[Tensor], function: Callable[[Tensor], Tensor]) -> list:
        first, mu, *others = inputs
        mu = function(mu) if mu.ndim == 2 else mu
        return [first, mu, *(function(x) if x.ndim == 3 else x for x in others)]

    def is_scored(self, value: Tensor) -> Tensor:
        is_seen = ~pt.isnan(value)
        return is_seen & (is_seen.astype("int64").cumsum(-1) > 1)

    def recursion(self, inputs: Sequence[Tensor]) -> Tensor:
        """Stack the parameters of `RECURSION` as (..., 1 or time, 1 or regime, parameter)."""
        return pt.atleast_Nd(pt.stack(pt.broadcast_arrays(*inputs[2:6]), -1), n=3)

    def first_variances(self, inputs: Sequence[Tensor]) -> Tensor:
        """Give the regimes' variances in the first row, with its axis: those of the long run."""
        omega, alpha, gamma, beta = inputs[2:6]
        return pt.atleast_2d(omega / (1 - (alpha + gamma / 2) - beta))[..., :1, :]

    def variances(self, inputs: Sequence[Tensor], value: Tensor, n_regimes: int) -> Tensor:
        """Give the variance that each regime has at each time, given the returns before it."""
        mu, omega, alpha, gamma, beta = inputs[1:6]
        shape = (*series_shape(value, self), n_regimes)
        errors = pt.switch(pt.isnan(value), 0.0, self.fill_gaps(value) - mu)
        # The first row, which the last return is rolled into, is then replaced.
        before, follows_gap = (pt.roll(x, 1, -1)[..., None] for x in (errors, pt.isnan(value)))
        reaction = alpha + gamma / 2
        drive = omega + (alpha + gamma * (before < 0)) * pt.sqr(before)
        drive = pt.broadcast_to(drive, shape)[..., :1, :].set(self.first_variances(inputs))
        return ops.recurrence(drive, pt.broadcast_to(beta + follows_gap * reaction, shape))

    def carried(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> Tensor:
        return self.variances(inputs, value, layout.n_regimes)

    def resumed(self, inputs: Sequence[Tensor], carried: Tensor | None) -> tuple[Emission, list]:
        return _ResumedGARCH(self.is_student), [carried, *inputs[1:]]

    def laws(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> list[Tensor]:
        variances, mu = self.variances(inputs, value, layout.n_regimes), inputs[1][..., None]
        size = (*series_shape(value, self), layout.n_regimes)
        if not self.is_student:
            return [pm.Normal.dist(mu, pt.sqrt(variances), size=size)]
        nu = inputs[6]
        return [pm.StudentT.dist(nu, mu=mu, sigma=pt.sqrt(variances * (1 - 2 / nu)), size=size)]

    def tabulate(
        self, function: Any, inputs: Any, value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        return _by_state(super().tabulate(function, inputs, value, layout, history), layout)

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        # Written in the variance, which spares the roots that the densities of `laws` would take.
        mu, omega, alpha, gamma, beta = inputs[1:6]
        variances = self.variances(inputs, value if history is None else history, layout.n_regimes)
        squares = pt.sqr(self.fill_gaps(value) - mu)[..., None] / variances
        rules = [omega > 0, alpha >= 0, alpha + gamma >= 0, beta >= 0, alpha + gamma / 2 + beta < 1]
        peak = pt.constant(-0.5 * np.log(2 * np.pi))
        if self.is_student:
            nu = inputs[6]
            peak = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(np.pi * (nu - 2))
            squares, rules = (nu + 1) * pt.log1p(squares / (nu - 2)), [*rules, nu > 2]
        table = peak - 0.5 * (pt.log(variances) + squares)
        return _by_state(check_parameters(table, *rules, msg=_RULES), layout)

    def resize(self, inputs: Sequence[Tensor], shape: Sequence[Tensor], n_regimes: int) -> list:
        if not self.is_student:
            return list(inputs)
        nu = pt.atleast_1d(inputs[6])
        size = (*shape, 1 if nu.broadcastable[-1] else n_regimes)
        return [*inputs[:7], pm.StudentT.dist(nu, size=size)]

    def simulate(
        self, inputs: Sequence[Tensor], regimes: Tensor, given: Tensor | None, noise: Tensor
    ) -> Tensor:
        first, mu, batch_shape = inputs[0], inputs[1], tuple(noise.shape)[:-1]
        if given is None:
            given = pt.full_like(noise, np.nan)[..., :1].set(first)
        shocks = inputs[7] * pt.sqrt(1 - 2 / inputs[6]) if self.is_student else noise[..., None]
        op, own = self._simulator(inputs)
        arrays = (given - mu, 1), (regimes, 1), (shocks, 2), *own
        errors = op(*(flatten_batch(x, n, batch_shape) for x, n in arrays))
        return pt.switch(pt.isnan(given), mu + restore_batch(errors, batch_shape), given)

    def _simulator(self, inputs: Sequence[Tensor]) -> tuple[KernelOp, list[tuple[Tensor, int]]]:
        """Give the Op that draws the errors, and its last inputs with their numbers of axes."""
        return SimulateReturns(), [(self.recursion(inputs), 3)]


class _ResumedGARCH(GARCH):
    """Returns that follow others. The first input holds the variances in their first row."""

    def first_variances(self, inputs: Sequence[Tensor]) -> Tensor:
        return inputs[0][..., None, :]

    def _simulator(self, inputs: Sequence[Tensor]) -> tuple[KernelOp, list[tuple[Tensor, int]]]:
        recursion = self.recursion(inputs) + pt.zeros((inputs[0].shape[-1], 1))  # for each regime
        return ResumeReturns(), [(recursion, 3), (inputs[0], 1)]

    def is_scored(self, value: Tensor) -> Tensor:
        return ~pt.isnan(value)


def _by_state(table: Tensor, layout: Layout) -> Tensor:
    return table if layout.n_states == layout.n_regimes else table.take(layout.regimes, axis=-1)
