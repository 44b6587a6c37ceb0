"""The linear Gaussian state-space model whose matrices switch with the regime."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph.basic import Constant

from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.assembly import make_dist, register
from pymc_regimes.distributions.chain import Chain, as_chain, as_float_tensor
from pymc_regimes.distributions.emission import LinearForm
from pymc_regimes.distributions.kim import KimEmission
from pymc_regimes.distributions.process import RegimeRV
from pymc_regimes.distributions.state_space import event_ndim_of, read_argument, sizes_of
from pymc_regimes.ops.kim import simulate_switching
from pymc_regimes.trellis import Layout

_ARGUMENTS = "A", "c", "Q", "C", "d", "R", "init_mean", "init_cov"
_DOUBLINGS = 12  # a state that has not settled in 4,096 steps has no long-run mean


@dataclass(frozen=True)
class SwitchingSystem(KimEmission):
    """The inputs are those of a `LinearForm`; `resize` adds the noise."""

    title: ClassVar[str] = "SwitchingStateSpace"  # type: ignore[misc]

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        return f"switching state space {self.size} {self.n_shown}"

    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, tuple[Tensor, int]]:
        return {argument: (x, 2) for argument, x in zip(_ARGUMENTS, inputs, strict=False)}

    def map_series(self, inputs: Sequence[Tensor], function: Callable[[Tensor], Tensor]) -> list:
        return [function(x) if x.ndim == 5 else x for x in inputs]

    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm:
        return LinearForm(*inputs[: len(_ARGUMENTS)])

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        form, table = self.linear_form(inputs), super().log_densities(inputs, value, layout)
        variances = [form.R, *(pt.diagonal(x, 0, -2, -1) for x in (form.Q, form.cov))]
        return check_parameters(table, *(x >= 0 for x in variances), msg="variances >= 0")

    def own_moments(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Give the long-run mean if a regime lasted, and the variance of one step's noise."""
        power, level, Q, C, d, R = self.linear_form(inputs)[:6]
        for _ in range(_DOUBLINGS):
            level, power = level + power @ level, power @ power
        level = pt.switch(abs(power).max((-2, -1), keepdims=True) < 1e-6, level, np.nan)
        found = [(d + C @ level)[..., 0], ((C @ Q) * C).sum(-1) + R[..., 0]]
        return found if self.event_ndim else [x[..., 0] for x in found]

    def resize(self, inputs: Sequence[Tensor], shape: Sequence[Tensor], n_regimes: int) -> list:
        sizes = inputs[0].type.shape[-1], self.size
        return [*inputs[: len(_ARGUMENTS)], *(pm.Normal.dist(size=(*shape, n)) for n in sizes)]

    def simulate(self, inputs: Sequence[Tensor], regimes: Tensor, given: Any, noise: Any) -> Tensor:
        draws = simulate_switching(inputs[:-2], [regimes, regimes], inputs[-2:])
        return draws if self.event_ndim else draws[..., 0]


def _versions(argument: str, x: Any, switches: bool, n_regimes: int) -> list[Tensor]:
    """Give an argument for each regime, or once if they share it."""
    x = as_float_tensor(0.0 if x is None else x, argument)
    if not switches:
        return [x]
    if shape_of(x)[:1] != (n_regimes,):
        raise ValueError(
            f"{argument} has shape {shape_of(x)}, but switching names it, so its first axis must "
            f"run over the {n_regimes} regimes."
        )
    return [pt.constant(x.data[k]) if isinstance(x, Constant) else x[k] for k in range(n_regimes)]


def _is_diagonal(R: Tensor) -> bool:
    if R.ndim < 2 or shape_of(R)[-1] == 1:
        return True
    return isinstance(R, Constant) and not (R.data * (1 - np.eye(R.data.shape[-1]))).any()


def _with_noise_as_state(read: Mapping[str, Tensor], m: int, size: int) -> dict[str, Tensor]:
    """Move correlated noise into the state, since the filter takes one variable at a time."""
    state, noise = np.eye(m + size, m), np.eye(m + size, size, -m)
    R = noise @ read["R"] @ noise.T
    found = {key: state @ read[key] for key in ("c", "init_mean")}
    found |= {key: state @ read[key] @ state.T for key in ("A", "Q", "init_cov")}
    found |= {"Q": found["Q"] + R, "init_cov": found["init_cov"] + R[..., :1, :, :, :]}
    C = read["C"] @ state.T + noise.T
    return found | {"C": C, "d": read["d"], "R": pt.zeros((1, 1, size, size))}


def _read_system(
    chain: Chain, switching: Any, given: Mapping[str, Any]
) -> tuple[list[Tensor], int]:
    """Give the tensors of a `LinearForm`, and the size of the user's state."""
    if chain.has_unknown_count:
        raise ValueError(
            "SwitchingStateSpace needs a known number of regimes, since its filter mixes them. Fit "
            "each number in turn."
        )
    names = [switching] if isinstance(switching, str) else list(switching or ())
    if unknown := [x for x in names if given.get(x) is None]:
        raise ValueError(
            f"switching has {unknown}. It names arguments that you have given, from {list(given)}."
        )
    each = {key: _versions(key, x, key in names, chain.n_states) for key, x in given.items()}
    m, size = sizes_of(each["A"][0], each["C"][0])
    read = {}
    for key, versions in each.items():
        tensors = [read_argument(key, x, m, size) for x in versions]
        tensors = [x[..., None] for x in tensors] if key in ("c", "d", "init_mean") else tensors
        if key.startswith("init"):  # the filter needs them for every regime
            tensors = [x[..., None, :, :] for x in tensors] * (chain.n_states // len(tensors))
        read[key] = pt.stack(tensors, -3)
    is_diagonal = all(map(_is_diagonal, each["R"]))
    read = read if is_diagonal else _with_noise_as_state(read, m, size)
    read["R"] = pt.diagonal(read["R"], 0, -2, -1)[..., None]
    whole = m if is_diagonal else m + size
    cores = [(whole, whole), (whole, 1), (whole, whole), (size, whole), (size, 1), (size, 1)]
    pairs = zip((read[key] for key in _ARGUMENTS), [*cores, cores[1], cores[2]], strict=True)
    return [pt.specify_shape(x, (None,) * (x.ndim - 2) + core) for x, core in pairs], m


def _read(
    chain: Any, switching: Any, shape: Any, *values: Any
) -> tuple[Chain, KimEmission, list[Tensor]]:
    chain = as_chain(chain)
    inputs, m = _read_system(chain, switching, dict(zip(_ARGUMENTS, values, strict=True)))
    size = inputs[3].type.shape[-2]
    return chain, SwitchingSystem(size, chain.n_states, m, event_ndim_of(size, shape)), inputs


class SwitchingStateSpace(pm.Distribution):
    r"""A linear Gaussian series whose matrices switch, with state and regimes summed out.

    .. math::

        x_t &= c + A x_{t-1} + w_t, & w_t &\sim N(0, Q) \\
        y_t &= d + C x_t + v_t, & v_t &\sim N(0, R)

    Any of these may depend on the regime at ``t``. The density is that of Kim's (1994) filter,
    which is an approximation: after each row it merges the states that have the same regime.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    A, C, Q, R, init_mean, init_cov : array or tensor
        As for `StateSpace`. An ``R`` that is a number or a vector is faster than a matrix.
    c, d : array or tensor, optional
        The intercepts, of shapes ``(m,)`` and ``(d,)`` after any axes of series and time.
    switching : list of str
        The arguments that have a further, leading axis of regimes, such as ``["d", "R"]``.
    observed : optional
        Time by variable if there are several. Any NaN is summed out.

    Examples
    --------
    >>> flow = pr.datasets.load("nile")["volume"]
    >>> with pm.Model():
    ...     P, Q = [[0.98, 0.02], [0.9, 0.1]], [10, 300**2]  # a level that seldom jumps
    ...     y = pr.SwitchingStateSpace(
    ...         "y", P, 1, 1, Q, 125**2, switching="Q", init_mean=1000, init_cov=1e6, observed=flow
    ...     )
    ...     int(pr.state_probabilities().sel(state=1).idxmax())
    1899
    """

    rv_type = RegimeRV

    def __new__(
        cls, name: str, chain: Any, A: Any, C: Any, Q: Any, R: Any, *, c: Any = None, d: Any = None,
        switching: Any, init_mean: Any, init_cov: Any, observed: Any = None, known: Any = None,
        **kwargs: Any,
    ) -> Tensor:  # fmt: skip
        shape = np.shape(observed) if isinstance(observed, np.ndarray) else None
        parts = _read(chain, switching, shape, A, c, Q, C, d, R, init_mean, init_cov)
        return register(name, *parts, observed=observed, known=known, **kwargs)

    @classmethod
    def dist(
        cls, chain: Any, A: Any, C: Any, Q: Any, R: Any, *, c: Any = None, d: Any = None,
        switching: Any, init_mean: Any, init_cov: Any, shape: Any = None, size: Any = None,
    ) -> Tensor:  # fmt: skip
        """Make an unnamed series; ``shape`` is ``(series, time)``, then variables if several."""
        parts = _read(chain, switching, convert_shape(shape), A, c, Q, C, d, R, init_mean, init_cov)
        return make_dist(*parts, shape, size)
