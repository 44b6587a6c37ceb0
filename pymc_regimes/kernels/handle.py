"""A random generator that is cheap to hand to a kernel.

Numba takes over ten microseconds to unpack a NumPy generator, at every call, which is more
than most updates take. A handle is the same stream with the addresses looked up once.
"""

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, register_model, typeof_impl, unbox
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel


class _HandleType(types.NumPyRandomGeneratorType):
    """Inherits all of numba's methods for generators."""


class Handle(np.random.Generator):
    """A generator on the stream of another. Its addresses hold in this process only."""

    _numba_type_ = _HandleType("Handle")

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng.bit_generator)
        interface = rng.bit_generator.ctypes
        for field in _FUNCTIONS:
            function = getattr(interface, field.removeprefix("fnptr_"))
            setattr(self, field, ctypes.cast(function, ctypes.c_void_p).value)
        self.state_address = self.state = interface.state_address


_FUNCTIONS = ("fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
register_model(_HandleType)(NumPyRandomGeneratorTypeModel)
typeof_impl.register(Handle)(lambda handle, _: handle._numba_type_)


@unbox(_HandleType)
def _unbox(kind: _HandleType, handle: Any, c: Any) -> NativeValue:
    stream = cgutils.create_struct_proxy(types.npy_bitgen)(c.context, c.builder)
    for field in (*_FUNCTIONS, "state_address", "state"):
        address = c.pyapi.object_getattr_string(handle, field)
        setattr(stream, field, c.unbox(types.uintp, address).value)
        c.pyapi.decref(address)
    generator = cgutils.create_struct_proxy(kind)(c.context, c.builder)
    generator.bit_generator, generator.parent = stream._getvalue(), handle
    return NativeValue(generator._getvalue())
