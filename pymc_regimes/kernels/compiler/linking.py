"""Calls from compiled code to a kernel's address, so that the caller need not hold a copy of it.

They follow numba's calling convention, which is not public; `self_test` checks it.
"""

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

_RESULTS = {float: types.float64, bool: types.boolean, None: types.none}
_SYMBOL = "pymc_regimes_find_kernel"


def address_of(kernel: Any, kinds: tuple[Any, ...]) -> int:
    """Say where a kernel's machine code for some types of argument begins."""
    kernel.compile(kinds)
    result = kernel.overloads[kinds]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def emit_call(context: Any, builder: Any, code: Any, signature: Any, arguments: Any) -> Any:
    """Emit a call to the kernel at a pointer, which passes on any exception."""
    convention, form = context.call_conv, (signature.return_type, signature.args)
    callee = builder.bitcast(code, convention.get_function_type(*form).as_pointer())
    status, result = convention.call_function(builder, callee, *form, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_ssize_t)
def _find_kernel(request: int, length: int) -> int | None:
    try:
        module, name, kinds, result = pickle.loads(ctypes.string_at(request, length))
        named = getattr(import_module(module), name)
        kernel = getattr(named, "kernel", named)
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
        kind = ir.FunctionType(pointer, [pointer, size])
        find = cgutils.get_or_insert_function(module, kind, _SYMBOL)
        text = context.insert_const_bytes(module, request)
        code = builder.call(find, [text, size(len(request))])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, code)):
            message = ("A kernel's compilation was interrupted or failed; the cause is above.",)
            context.call_conv.return_user_exc(builder, RuntimeError, message)
        builder.store(code, slot)
    return builder.load(slot)


def on_demand(kernel: Any) -> Any:
    """Give what stands for a kernel in compiled code, and compiles it when it is first reached.

    The kernel's global name must refer to the kernel, or to this.
    """
    result = _RESULTS[kernel.py_func.__annotations__["return"]]

    def stand_in(_: Any, *given: Any) -> Any:
        kinds = tuple(map(types.unliteral, given))

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            request = pickle.dumps((kernel.__module__, kernel.__name__, kinds, result))
            code, values = _code(context, builder, request), cgutils.unpack_tuple(builder, args[0])
            return emit_call(context, builder, code, result(*kinds), values)

        return result(types.StarArgTuple.from_types(kinds)), codegen

    call = intrinsic(stand_in)
    call.kernel = kernel
    return call
