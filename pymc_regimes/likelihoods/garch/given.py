"""The parameters that the user gives."""

import numpy as np
from pytensor.graph.basic import Constant

from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.inputs import Data, require_between

_LIMITS = {"mu": -np.inf, "omega": 0.0, "nu": 2.0}


def is_fixed(name: str, x: Tensor) -> bool:
    """Tell whether a parameter is plain numbers, the same for all series and times."""
    return isinstance(x, Constant) and x.ndim <= (name != "mu")


def numbers_of(given: dict[str, Tensor]) -> dict[str, Floats]:
    """Give the values of the fixed parameters, and NaN for the others."""
    return {name: np.array(x.data if is_fixed(name, x) else np.nan) for name, x in given.items()}


def _check_shape(name: str, x: Tensor, n_regimes: int, data: Data) -> None:
    shape, wanted = shape_of(x), (*data.values.shape, *[n_regimes] * (name != "mu"))
    pairs = zip(shape[::-1], wanted[::-1], strict=False)
    if len(shape) > len(wanted) or any(n not in (None, 1, full) for n, full in pairs):
        advice = "Give a number, or one for each regime; the axes are (series, time, regime)."
        if name == "mu":
            advice = "It is common to the regimes: give a number, or values by (series, time)."
        raise ValueError(f"{name} has shape {shape}, which does not fit {wanted}. {advice}")


def check_given(given: dict[str, Tensor], n_regimes: int, data: Data) -> None:
    """Refuse shapes that do not fit, and numbers that leave a regime no long-run variance."""
    for name, x in given.items():
        _check_shape(name, x, n_regimes, data)
    numbers = {name: x.data for name, x in given.items() if isinstance(x, Constant)}
    for name, x in numbers.items():
        require_between(name, x.tolist() if x.size < 10 else x, _LIMITS.get(name, -np.inf))
    alpha, gamma, beta = (numbers.get(name, 0.0) for name in ("alpha", "gamma", "beta"))
    for name, x in (("alpha", alpha), ("beta", beta)):
        if np.min(x) < 0:
            raise ValueError(f"{name} must be at least 0, not {np.min(x):g}.")
    if "alpha" in given and "alpha" not in numbers:
        alpha = np.maximum(-gamma, 0.0)  # the least that it could be
    if np.min(alpha + gamma) < 0:
        raise ValueError(
            f"gamma is {np.min(gamma):g}, so a fall could make the variance negative. Give an "
            "alpha of at least -gamma with it."
        )
    if (persistence := np.max(alpha + gamma / 2 + beta)) >= 1:
        raise ValueError(
            f"alpha + gamma / 2 + beta is {persistence:g}, but must be below 1 in every regime, "
            "since each variance starts at omega / (1 - alpha - gamma / 2 - beta). Lower one."
        )
