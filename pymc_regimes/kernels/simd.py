"""Vector arithmetic that numba does not generate by itself.

``width`` is a tuple whose *length* is the number of states. A tuple's length is part
of its type, so numba compiles and caches one version of a kernel per state count.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.jit import exact_kernel, kernel

_DOUBLE = ir.DoubleType()
_CONTRACT = ("contract",)
_VECTOR = types.float64[::1]

#: How many outer products are added in one pass over a matrix.
DEPTH = 8

_LOG2_E = 1.4426950408889634
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_TAYLOR = tuple(1.0 / np.cumprod([1.0, *range(1, 13)])[::-1])


@exact_kernel
def exp_in_place(values: Floats, lowest: float) -> None:
    """Exponentiate values up to 700, first raising finite ones to at least ``lowest``.

    Numba calls the scalar ``exp`` of the C library; this range-reduced polynomial is as
    accurate (two units in the last place) and vectorises. ``lowest`` must exceed -700.
    """
    for i in range(values.size):
        value = values[i]
        x = lowest if value < lowest else value
        rounded = x * _LOG2_E + _ROUNDER
        power = rounded - _ROUNDER
        remainder = (x - power * _LN2_HIGH) - power * _LN2_LOW
        series = 0.0
        for coefficient in _TAYLOR:
            series = series * remainder + coefficient
        two_to_power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
        values[i] = 0.0 if value == -np.inf else series * two_to_power


@intrinsic
def scratch(_: Any, width: Any, size: Any, axes: Any) -> Any:
    """Make an uninitialised vector of ``size`` numbers: one per state, or per pair of states.

    With a width it lives on the caller's stack, where small ones end up in registers,
    and must not be returned. ``axes`` is the literal 1 for states or 2 for pairs.
    """
    if not isinstance(axes, types.IntegerLiteral):
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if len(width) == 0:
            return context.compile_internal(
                builder, lambda n: np.empty(n), _VECTOR(size), [args[1]]
            )
        count = len(width) ** axes.literal_value
        memory = cgutils.alloca_once(builder, ir.ArrayType(_DOUBLE, count))
        memory.align = 64
        array = context.make_array(_VECTOR)(context, builder)
        context.populate_array(
            array,
            data=builder.bitcast(memory, _DOUBLE.as_pointer()),
            shape=[context.get_constant(types.intp, count)],
            strides=[context.get_constant(types.intp, 8)],
            itemsize=8,
            meminfo=None,
        )
        return array._getvalue()

    return _VECTOR(width, size, axes), codegen


class _Rows:
    """Emits loads and stores of whole rows of a contiguous array as LLVM vectors."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, length: int) -> None:
        self.builder = builder
        self.data = context.make_array(kind)(context, builder, array).data
        self.vector = ir.VectorType(_DOUBLE, length)

    def _address(self, row: Any) -> Any:
        start = self.builder.mul(row, row.type(self.vector.count))
        return self.builder.bitcast(self.builder.gep(self.data, [start]), self.vector.as_pointer())

    def load(self, row: Any) -> Any:
        return self.builder.load(self._address(row), align=8)

    def store(self, row: Any, value: Any) -> None:
        self.builder.store(value, self._address(row), align=8)

    def add_multiple(self, total: Any, index: Any, vector: Any) -> Any:
        """Emit ``total + self[index] * vector``."""
        builder, lane = self.builder, ir.IntType(32)
        factor = builder.load(builder.gep(self.data, [index]))
        first = builder.insert_element(self.vector(None), factor, lane(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(lane, self.vector.count)(None))
        return builder.fadd(total, builder.fmul(spread, vector, flags=_CONTRACT), flags=_CONTRACT)


def _rows(context: Any, builder: Any, signature: Any, args: Any) -> list[_Rows]:
    length = max(len(signature.args[-1]), 1)
    return [_Rows(context, builder, signature.args[i], args[i], length) for i in range(3)]


@intrinsic
def vector_times_matrix(
    _: Any, out: Any, vector: Any, matrices: Any, which: Any, width: Any
) -> Any:
    """Set ``out`` to ``vector @ matrices[which]``, each matrix being stored flat."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, factors, matrix = _rows(context, builder, signature, args)
        count = cgutils.intp_t(len(width))
        total = cgutils.alloca_once_value(builder, result.vector(None))
        with cgutils.for_range(builder, count) as loop:
            row = matrix.load(builder.add(builder.mul(args[3], count), loop.index))
            builder.store(factors.add_multiple(builder.load(total), loop.index, row), total)
        result.store(cgutils.intp_t(0), builder.load(total))
        return context.get_dummy_value()

    return types.void(out, vector, matrices, types.intp, width), codegen


@intrinsic
def add_outer_products(_: Any, matrix: Any, left: Any, right: Any, width: Any) -> Any:
    """Add ``left.T @ right`` to a matrix stored flat; both factors have `DEPTH` rows."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, factors, vectors = _rows(context, builder, signature, args)
        with cgutils.for_range(builder, cgutils.intp_t(len(width))) as loop:
            total = result.load(loop.index)
            for step in range(DEPTH):
                factor = builder.add(loop.index, cgutils.intp_t(step * len(width)))
                total = factors.add_multiple(total, factor, vectors.load(cgutils.intp_t(step)))
            result.store(loop.index, total)
        return context.get_dummy_value()

    return types.void(matrix, left, right, width), codegen


@kernel
def aligned(n_rows: int, n_columns: int) -> Floats:
    """Make zeros that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(n_rows * n_columns + 8)
    first = -np.int64(memory.ctypes.data // 8) % 8
    return memory[first : first + n_rows * n_columns].reshape(n_rows, n_columns)
