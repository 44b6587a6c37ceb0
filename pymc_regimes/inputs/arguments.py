"""Checks of simple arguments, worded alike everywhere."""

import inspect
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from pymc_regimes._typing import Lags

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


def users_level() -> int:
    """Give the ``stacklevel`` at which a warning names the line that called into the package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level


def require_choice(argument: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is none of ``choices``."""
    if not np.isscalar(value) or value not in choices:
        raise ValueError(f"{argument} must be one of {list(choices)}, not {value!r}.")


def require_count(argument: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Refuse anything but a whole number in the range."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{argument} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def read_lags(lags: Any, other_forms: str = "a list") -> Lags:
    """Read an order, which stands for all lags up to it, or a list of lags."""
    if np.ndim(lags) != 1 and not isinstance(lags, set):
        return tuple(range(1, require_count(f"lags, if not {other_forms},", lags, 0) + 1))
    listed = [require_count(f"lags[{i}]", lag) for i, lag in enumerate(lags)]
    if len(set(listed)) < len(listed):
        raise ValueError(f"lags is {listed}, in which a lag repeats. Give each once.")
    return tuple(sorted(listed))


def longest(lags: Lags) -> int:
    """Give the number of points that an autoregression takes as given."""
    return max(lags, default=0)


def shown_lags(lags: Lags) -> int | list[int]:
    """Undo `read_lags`; it is a list only if some lags are skipped."""
    return len(lags) if len(lags) == longest(lags) else list(lags)


def require_between(argument: str, value: Any, low: float = 0.0, high: float = np.inf) -> None:
    """Refuse anything but numbers strictly between the limits; by default, positive ones."""
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or not ((low < values) & (values < high)).all():
        allowed = f"strictly between {low:g} and {high:g}"
        if high == np.inf:
            allowed = "finite" + ("" if low == -np.inf else f" and greater than {low:g}")
        raise ValueError(f"{argument} must be {allowed}, not {value!r}.")


def require_pair(argument: str, value: Any) -> tuple[float, float]:
    """Refuse anything but two positive numbers."""
    if np.shape(value) != (2,):
        raise ValueError(f"{argument} must be a pair of positive numbers, not {value!r}.")
    require_between(argument, value)
    return float(value[0]), float(value[1])
