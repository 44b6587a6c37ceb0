"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
#: Kernels index with unsigned integers where they can, which skips the check for negative ones.
Index: TypeAlias = int | np.integer[Any]

#: A PyTensor variable. PyTensor's own annotations do not follow its operators.
Tensor: TypeAlias = Any
#: What ``pm.sample`` returns: a ``DataTree`` in PyMC 6, an ``InferenceData`` in PyMC 5.
InferenceData: TypeAlias = Any
#: The number of states as a tuple's length, which numba compiles in; empty if sparse.
Width: TypeAlias = tuple[int, ...]
#: A `kernels.compiler.record.Record`, whose fields are whatever it was made with.
Fields: TypeAlias = Any
#: The lags of an autoregression, rising.
Lags: TypeAlias = tuple[int, ...]
