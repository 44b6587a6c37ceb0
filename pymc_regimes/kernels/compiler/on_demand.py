"""Calls to a kernel that compile it only when one is first made, from within compiled code."""

import ctypes
import pickle
import traceback
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_regimes.kernels.compiler.plain import address_of

_RESULTS = {float: types.float64, bool: types.boolean, None: types.none}
_SYMBOL = "pymc_regimes_find_kernel"


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_ssize_t)
def _find_kernel(request: int, length: int) -> int | None:
    try:
        module, name, kinds, result = pickle.loads(ctypes.string_at(request, length))
        kernel = getattr(import_module(module), name).kernel
        address = address_of(kernel, kinds)
        if (found := kernel.overloads[kinds].signature.return_type) != result:
            raise TypeError(f"{name} returns {found}, and its annotation says {result}.")
    except BaseException:  # nothing can be raised through compiled code
        traceback.print_exc()
        return None
    return address


llvm.add_symbol(_SYMBOL, ctypes.cast(_find_kernel, ctypes.c_void_p).value)


def _code(context: Any, builder: Any, request: bytes) -> Any:
    """Emit what gives the kernel's address, and asks for it only the first time."""
    module, pointer, size = builder.module, cgutils.voidptr_t, cgutils.intp_t
    slot = cgutils.add_global_variable(module, pointer, module.get_unique_name("on_demand"))
    slot.linkage, slot.initializer = "internal", pointer(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        find = cgutils.get_or_insert_function(
            module, ir.FunctionType(pointer, [pointer, size]), _SYMBOL
        )
        text = context.insert_const_bytes(module, request, module.get_unique_name("request"))
        code = builder.call(find, [text, size(len(request))])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, code)):
            message = ("A kernel's compilation was interrupted or failed; the cause is above.",)
            context.call_conv.return_user_exc(builder, RuntimeError, message)
        builder.store(code, slot)
    return builder.load(slot)


def on_demand(kernel: Any) -> Any:
    """Give what stands for a kernel in compiled code; it must take the kernel's global name."""
    result = _RESULTS[kernel.py_func.__annotations__["return"]]

    def stand_in(_: Any, *given: Any) -> Any:
        kinds = tuple(map(types.unliteral, given))

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            request = pickle.dumps((kernel.__module__, kernel.__name__, kinds, result))
            convention = context.call_conv
            form = convention.get_function_type(result, kinds).as_pointer()
            callee = builder.bitcast(_code(context, builder, request), form)
            values = cgutils.unpack_tuple(builder, args[0])
            status, value = convention.call_function(builder, callee, result, kinds, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return result(types.StarArgTuple.from_types(kinds)), codegen

    call = intrinsic(stand_in)
    call.kernel = kernel
    return call
