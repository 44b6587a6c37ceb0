"""Vector instructions that numba does not generate by itself.

``width`` is a tuple whose *length* is the number of states. A tuple's length is part
of its type, so numba compiles and caches one version of a kernel per state count.
Arrays must be contiguous, with rows of that length; matrices may be stored flat.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

#: Up to this many states, a whole matrix fits in the registers.
NARROW_WIDTH = 8
_LANES_IN_FLIGHT = 64
_DOUBLE, _LANE, _INDEX = ir.DoubleType(), ir.IntType(32), cgutils.intp_t
_FIRST = _INDEX(0)
_VECTOR = types.float64[::1]

#: A number per state, as LLVM vectors. Their lengths are powers of two, as others are slow.
Row = list[Any]


class _Emitter:
    """Emits the code of an intrinsic whose last argument is the width.

    Attributes
    ----------
    arguments : the others, with each array as the address of its data
    """

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder, self.n_states = builder, max(len(signature.args[-1]), 1)
        bits = reversed(range(self.n_states.bit_length()))
        self.kinds = [ir.VectorType(_DOUBLE, 1 << i) for i in bits if self.n_states >> i & 1]
        self.arguments = [
            context.make_array(kind)(context, builder, x).data
            if isinstance(kind, types.Array)
            else x
            for kind, x in zip(signature.args[:-1], args[:-1], strict=True)
        ]
        self.add = partial(builder.fadd, flags=("contract",))

    def address(self, array: Any, row: Any, column: Any) -> Any:
        start = self.builder.mul(row, _INDEX(self.n_states))
        return self.builder.gep(array, [self.builder.add(start, column)])

    def places(self, array: Any, row: Any) -> list[Any]:
        starts = np.cumsum([0, *(kind.count for kind in self.kinds)]).tolist()
        return [
            self.builder.bitcast(self.address(array, row, _INDEX(start)), kind.as_pointer())
            for start, kind in zip(starts, self.kinds, strict=False)
        ]

    def entry(self, array: Any, row: Any, column: Any) -> Any:
        return self.builder.load(self.address(array, row, column))

    def load(self, array: Any, row: Any = _FIRST) -> Row:
        return [self.builder.load(place, align=8) for place in self.places(array, row)]

    def store(self, values: Row, array: Any, row: Any = _FIRST) -> None:
        for value, place in zip(values, self.places(array, row), strict=True):
            self.builder.store(value, place, align=8)

    def _pick(self, vector: Any, lanes: Any) -> Any:
        mask = ir.VectorType(_LANE, len(lanes))([_LANE(lane) for lane in lanes])
        return self.builder.shuffle_vector(vector, vector, mask)

    def spread(self, number: Any) -> Row:
        single = self.builder.insert_element(ir.VectorType(_DOUBLE, 1)(None), number, _LANE(0))
        return [self._pick(single, [0] * kind.count) for kind in self.kinds]

    def times(self, values: Row, factor: Any) -> Row:
        """Multiply by a number, or by the row at an address."""
        factors = self.spread(factor) if factor.type == _DOUBLE else self.load(factor)
        return list(map(partial(self.builder.fmul, flags=("contract",)), values, factors))

    def add_up(self, rows: list[Row]) -> Row:
        return [reduce(self.add, parts) for parts in zip(*rows, strict=True)]

    def fold(self, combine: Callable[[Any, Any], Any], values: Row) -> Any:
        """Combine a row's numbers into one, halving the vectors."""

        def narrow(vector: Any, count: int) -> Any:
            while (length := vector.type.count) > count:
                low, high = range(length // 2), range(length // 2, length)
                vector = combine(self._pick(vector, low), self._pick(vector, high))
            return vector

        folded = reduce(lambda wide, part: combine(narrow(wide, part.type.count), part), values)
        return self.builder.extract_element(narrow(folded, 1), _LANE(0))

    def larger(self, left: Any, right: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", left, right), left, right)

    def running(self, start: Row) -> list[Any]:
        """Make a total that a loop can `accumulate` into."""
        return [cgutils.alloca_once_value(self.builder, part) for part in start]

    def read(self, total: list[Any]) -> Row:
        return list(map(self.builder.load, total))

    def accumulate(self, total: list[Any], values: Row) -> None:
        for value, place in zip(self.add_up([self.read(total), values]), total, strict=True):
            self.builder.store(value, place)


def _emitted(result: Any, kinds: tuple[Any, ...], body: Callable[..., Any]) -> Any:
    """Give an intrinsic's signature and code, from a function of an emitter and the arguments."""
    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
        raise TypeError("Vector instructions need contiguous rows.")

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit = _Emitter(context, builder, signature, args)
        value = body(emit, *emit.arguments)
        return context.get_dummy_value() if value is None else value

    return result(*kinds), codegen


@intrinsic
def multiply_rows(_: Any, out: Any, left: Any, right: Any, width: Any) -> Any:
    """Set ``out`` to ``left * right``, and return its sum; ``right`` may be a number."""

    def body(emit: _Emitter, out: Any, left: Any, right: Any) -> Any:
        emit.store(product := emit.times(emit.load(left), right), out)
        return emit.fold(emit.add, product)

    return _emitted(types.float64, (out, left, right, width), body)


@intrinsic
def lower_row(_: Any, out: Any, row: Any, width: Any) -> Any:
    """Set ``out`` to ``row`` less its largest number, and return that."""

    def body(emit: _Emitter, out: Any, row: Any) -> Any:
        largest = emit.fold(emit.larger, values := emit.load(row))
        emit.store(list(map(emit.builder.fsub, values, emit.spread(largest))), out)
        return largest

    return _emitted(types.float64, (out, row, width), body)


@intrinsic
def lift_row(_: Any, out: Any, left: Any, right: Any, floor: Any, width: Any) -> Any:
    """Raise ``out`` to at least ``floor`` wherever ``left`` and ``right`` are both positive."""

    def body(emit: _Emitter, out: Any, left: Any, right: Any, floor: Any) -> None:
        def lift(value: Any, lowest: Any, *factors: Any) -> Any:
            signs = [emit.builder.fcmp_ordered(">", x, x.type(None)) for x in factors]
            return emit.builder.select(emit.builder.and_(*signs), emit.larger(lowest, value), value)

        rows = emit.load(out), emit.spread(floor), emit.load(left), emit.load(right)
        emit.store(list(map(lift, *rows)), out)

    return _emitted(types.void, (out, left, right, types.float64, width), body)


@intrinsic
def vector_times_matrix(
    _: Any, out: Any, vector: Any, matrix: Any, factors: Any, width: Any
) -> Any:
    """Set ``out`` to ``vector @ (matrix * factors)``, and return its sum; ``factors`` may be 1."""

    def body(emit: _Emitter, out: Any, vector: Any, matrix: Any, factors: Any) -> Any:
        terms = [
            emit.times(emit.times(emit.load(matrix, i), factors), emit.entry(vector, _FIRST, i))
            for i in map(_INDEX, range(emit.n_states))
        ]
        # Each addition waits for the last, so short rows are added up in several partial sums.
        n = max(min(emit.n_states // 2, _LANES_IN_FLIGHT // emit.n_states), 1)
        emit.store(product := emit.add_up([emit.add_up(terms[i::n]) for i in range(n)]), out)
        return emit.fold(emit.add, product)

    return _emitted(types.float64, (out, vector, matrix, factors, width), body)


@intrinsic
def large_entries_times_matrix(
    _: Any, out: Any, vector: Any, matrix: Any, negligible: Any, width: Any
) -> Any:
    """Set ``out`` to ``vector @ matrix``, skipping the entries that are at most ``negligible``."""

    def body(emit: _Emitter, out: Any, vector: Any, matrix: Any, negligible: Any) -> None:
        total = emit.running(emit.spread(_DOUBLE(0.0)))
        with cgutils.for_range(emit.builder, _INDEX(emit.n_states)) as state:
            entry = emit.entry(vector, _FIRST, state.index)
            with emit.builder.if_then(emit.builder.fcmp_unordered(">", entry, negligible)):
                emit.accumulate(total, emit.times(emit.load(matrix, state.index), entry))
        emit.store(emit.read(total), out)

    return _emitted(types.void, (out, vector, matrix, types.float64, width), body)


@intrinsic
def add_outer_products(_: Any, matrix: Any, left: Any, right: Any, depth: Any, width: Any) -> Any:
    """Add ``left[:depth].T @ right[:depth]`` to ``matrix``."""

    def body(emit: _Emitter, matrix: Any, left: Any, right: Any, depth: Any) -> None:
        states = list(map(_INDEX, range(emit.n_states)))
        n_registers = sum(-(-kind.count // 8) for kind in emit.kinds)
        height = max(2 * _LANES_IN_FLIGHT // 8 // n_registers, 1)  # rows held in registers at once
        for top in range(0, emit.n_states, height):
            band = [(i, emit.running(emit.load(matrix, i))) for i in states[top : top + height]]
            with cgutils.for_range(emit.builder, depth) as step:
                row = emit.load(right, step.index)
                for i, total in band:
                    emit.accumulate(total, emit.times(row, emit.entry(left, step.index, i)))
            for i, total in band:
                emit.store(emit.read(total), matrix, i)

    return _emitted(types.void, (matrix, left, right, types.intp, width), body)


@intrinsic
def prefetch(_: Any, table: Any, row: Any, width: Any) -> Any:
    """Ask for a row to be brought into the cache; one beyond the table does no harm."""

    def body(emit: _Emitter, table: Any, row: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [table.type, _LANE, _LANE, _LANE])
        fetch = cgutils.get_or_insert_function(emit.builder.module, kind, "llvm.prefetch.p0")
        for column in range(0, emit.n_states, 8):
            place = emit.address(table, row, _INDEX(column))
            emit.builder.call(fetch, [place, _LANE(0), _LANE(2), _LANE(1)])

    return _emitted(types.void, (table, types.intp, width), body)


@intrinsic
def scratch(_: Any, width: Any, size: Any, axes: Any) -> Any:
    """Make an uninitialised vector of ``size`` numbers: one per state, or per pair of states.

    With a width, a small one lives on the caller's stack and ends up in registers, so it
    must not be returned. ``axes`` is the literal 1 for states or 2 for pairs.
    """
    if not isinstance(axes, types.IntegerLiteral):
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = len(width) ** axes.literal_value
        if not 0 < count <= NARROW_WIDTH**2:
            return context.compile_internal(
                builder, lambda n: np.empty(n), _VECTOR(size), [args[1]]
            )
        memory = cgutils.alloca_once(builder, ir.ArrayType(_DOUBLE, count))
        memory.align = 64
        array = context.make_array(_VECTOR)(context, builder)
        data = builder.bitcast(memory, _DOUBLE.as_pointer())
        populate_array(array, data, [_INDEX(count)], [_INDEX(8)], itemsize=8, meminfo=None)
        return array._getvalue()

    return _VECTOR(width, size, axes), codegen
