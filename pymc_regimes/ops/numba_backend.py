"""The Ops under PyTensor's numba backend."""

import hashlib
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_regimes import kernels
from pymc_regimes.kernels.compiler.linking import address_of
from pymc_regimes.ops.kernel_op import KernelOp


def _call_by_symbol(op: KernelOp, types: tuple[Any, ...], version: str) -> Any:
    """Make a jitted function that calls the op's kernel through the linker.

    Calling a kernel directly would copy its code into every model's module, to be
    optimised again at each level of nesting: many seconds per model.
    """
    function = op.load_kernel()
    argument_types = (*types, *map(numba.typeof, op.constants))
    address = address_of(function, argument_types)
    result_type = function.overloads[argument_types].signature.return_type
    symbol = "pymc_regimes_" + hashlib.sha256(f"{op}{version}".encode()).hexdigest()[:16]
    llvm.add_symbol(symbol, address)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = []
        for array, given, wanted in zip(
            cgutils.unpack_tuple(builder, args[0]), signature.args[0], types, strict=True
        ):
            # Constants are read-only and views may be strided; the kernel takes neither.
            if given == wanted:
                context.nrt.incref(builder, given, array)
            else:
                array = context.compile_internal(
                    builder, lambda x: x.copy(), wanted(given), [array]
                )
            values.append(array)
        constants = [
            context.get_constant_generic(builder, numba.typeof(value), value)
            for value in op.constants
        ]
        callee_type = context.call_conv.get_function_type(result_type, argument_types)
        callee = cgutils.get_or_insert_function(builder.module, callee_type, symbol)
        status, result = context.call_conv.call_function(
            builder, callee, result_type, argument_types, values + constants
        )
        for array, wanted in zip(values, types, strict=True):
            context.nrt.decref(builder, wanted, array)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(_: Any, arrays: Any) -> Any:
        return result_type(arrays), codegen

    @numba_njit
    def kernel_op(*arrays: Any) -> Any:
        return call(arrays)

    return kernel_op


@cache
def _version(module: str) -> str:
    # PyTensor's cache key ignores the kernel's source, and this file's.
    files = str(import_module(module).__file__), __file__
    return "".join(kernels.compiler.jit.source_hash(Path(file)) for file in files)


@register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Any, int]:
    types = tuple(
        numba.types.Array(getattr(numba.types, x.type.dtype), x.type.ndim, "C") for x in node.inputs
    )
    version = _version(op.load_kernel().__module__)
    return _call_by_symbol(op, types, version), int(version, 16)
