"""Sparing a second result the slow work that the first has done."""

from collections.abc import Callable, Iterable
from hashlib import sha1
from typing import Any, TypeVar

import numpy as np
import pymc as pm

Value = TypeVar("Value")


class _Cache(dict[str, dict[str, Any]]):
    """It is kept on the model and so ends with it. A copy or a pickle starts empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


def digest(arrays: Iterable[np.ndarray], *settings: Any) -> str:
    """Name some arrays by their contents."""
    found = sha1(repr(settings).encode())
    for x in map(np.ascontiguousarray, arrays):
        found.update(repr(x.shape).encode())
        found.update(x.data)
    return found.hexdigest()


def cached(model: pm.Model, topic: str, key: str, compute: Callable[[], Value], size: int) -> Value:
    """Compute a value, unless it is among the last ``size`` that a topic has used.

    ``key`` must be a `digest` of all that can change, so that no entry goes stale.
    """
    entries = vars(model).setdefault("_pymc_regimes_cache", _Cache()).setdefault(topic, {})
    entries[key] = value = entries.pop(key) if key in entries else compute()
    if len(entries) > size:
        del entries[next(iter(entries))]
    return value
