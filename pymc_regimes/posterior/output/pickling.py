"""Pickling results that compute on demand."""

import pickle
from typing import Any

import cloudpickle


class PickledWithModel:
    """A result that keeps its model and some closures, which only cloudpickle can write."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: Any) -> None:
        vars(self).update(pickle.loads(state) if isinstance(state, bytes) else state)
