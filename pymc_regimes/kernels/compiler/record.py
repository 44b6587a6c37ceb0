"""Records and programs, by which separately compiled kernels run in one call.

A record is a bag of arrays and numbers that a kernel receives as one address. All kernels of
one record therefore look alike to the machine, and a *program*, which is a list of them with
their records, runs without Python and without compiling anything for the combination.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property
from inspect import isfunction
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np
from llvmlite import ir
from numba import from_dtype, objmode, typeof, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox
from numba.np.arrayobj import populate_array

from pymc_regimes._typing import Fields, Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel, python_kernel
from pymc_regimes.kernels.compiler.linking import address_of, emit_call

_WORD = ir.IntType(64)
_GENERATOR_FIELDS = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")


class Whole(np.ndarray):
    """Marks a number that is stored as a float, but that kernels read and write as an integer."""


class Randomness:
    """Passes whichever generator it was last given to the kernels of every record that holds it."""

    def __init__(self) -> None:
        self.address = np.zeros((), np.int64)

    def use(self, rng: np.random.Generator) -> None:
        self.generator, self.address[()] = rng, rng.bit_generator.ctypes.bit_generator.value


class Program:
    """Kernels to run in turn, each with its record. A kernel returns a float or nothing.

    They are compiled when it, or a record that holds it, is first used. A plain Python function
    may stand for a kernel, at a few microseconds for each call. It finds the record's numbers as
    arrays of no axes, and the generator as ``record.rng.generator``.
    """

    def __init__(self, calls: Iterable[tuple[Any, "Record"]] = ()) -> None:
        self.calls = [
            (_call_python, _PythonCall(function, record))
            if isfunction(function)
            else (function, record)
            for function, record in calls
            if function is not None
        ]
        self._rows = np.zeros((len(self.calls), 2), np.int64)

    @cached_property
    def addresses(self) -> Ints:
        for row, (function, record) in zip(self._rows, self.calls, strict=True):
            row[:] = _address(function, record._numba_type_), record.address
        return self._rows

    def __add__(self, other: "Program") -> "Program":
        return Program(self.calls + other.calls)

    def __call__(self) -> float:
        return run(self.addresses)


def jobs_of(*holders: "Program | Record") -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """List the kernels that programs and records can reach, each with its types of argument."""
    for holder in holders:
        if isinstance(holder, Record):
            yield from jobs_of(*holder._holders)
        else:
            for function, record in holder.calls:
                yield from jobs_of(record)
                yield function, (record._numba_type_,)


@cache
def _address(function: Any, kind: "_RecordType") -> int:
    address = address_of(function, (kind,))
    if function.overloads[kind,].signature.return_type not in (types.float64, types.none):
        raise TypeError(f"{function.__name__} must return a float, or nothing.")
    return address


class Record:
    """Named values that Python and kernels share. Its addresses hold in this process only.

    A field is a contiguous array, a number, a `Whole`, a `Randomness`, a `Program`, another
    record, or a `Width`. A number is kept as an array of no axes, so that a kernel can assign
    to it and several records can share it. Python changes fields in place, and never rebinds.
    A Python function becomes a program that calls it with this record.
    """

    def __init__(self, **fields: Any) -> None:
        words: list[int] = []
        layout = {}
        for name, value in sorted(fields.items()):
            value = np.array(value) if isinstance(value, float | int | np.generic) else value
            value = Program([(value, self)]) if isfunction(value) else value
            kind, stored, contents = _describe(value)
            layout[name] = kind, stored, len(words)
            words += contents
            setattr(self, name, value)
        self._words = np.array(words, np.int64)
        self._holders = [x for x in vars(self).values() if isinstance(x, Program | Record)]
        self._numba_type_ = _RecordType(layout)

    @cached_property
    def address(self) -> int:
        for holder in self._holders:
            _ = holder.addresses if isinstance(holder, Program) else holder.address
        return int(self._words.ctypes.data)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The record has no field {name!r}.")

    def __reduce__(self) -> Any:
        raise TypeError("A record holds addresses, and cannot be copied.")


class _PythonCall(Record):
    """The record by which compiled code asks Python to call a function."""

    living: ClassVar["WeakValueDictionary[int, _PythonCall]"] = WeakValueDictionary()

    def __init__(self, function: Callable[[Record], float | None], record: Record) -> None:
        super().__init__(key=id(self))
        self.function, self.record = function, record
        self.living[id(self)] = self


def _answer(key: int) -> float:
    call = _PythonCall.living[key]
    return float(call.function(call.record) or 0.0)


@python_kernel
def _call_python(call: Fields) -> float:
    key = call.key
    with objmode(result="float64"):
        result = _answer(key)
    return result


def _describe(value: Any) -> tuple[Any, Any, list[int]]:
    """Give a field's type in kernels, its type in memory if it is a number, and its words."""
    if isinstance(value, tuple):
        return typeof(value), None, []
    if isinstance(value, Record):
        return value._numba_type_, None, [value._words.ctypes.data]
    if isinstance(value, Randomness):
        return types.npy_rng, None, [value.address.ctypes.data]
    array = value._rows if isinstance(value, Program) else value
    if not array.flags.c_contiguous:
        raise ValueError("A record's arrays must be contiguous.")
    item, words = from_dtype(array.dtype), [array.ctypes.data, *array.shape]
    if array.ndim:
        return types.Array(item, array.ndim, "C"), None, words
    return types.int64 if isinstance(array, Whole) else item, item, words


class _RecordType(types.Type):
    def __init__(self, layout: dict[str, tuple[Any, Any, int]]) -> None:
        self.layout = layout
        super().__init__(f"Record{hashlib.sha256(str(layout).encode()).hexdigest()[:16]}")


register_model(_RecordType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORD))
typeof_impl.register(Record)(lambda record, _: record._numba_type_)


@unbox(_RecordType)
def _unbox(kind: _RecordType, record: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(record, "address")
    value, has_failed = cgutils.alloca_once(c.builder, _WORD), cgutils.is_null(c.builder, address)
    with c.builder.if_then(c.builder.not_(has_failed)):
        c.builder.store(c.unbox(types.int64, address).value, value)
        c.pyapi.decref(address)
    return NativeValue(c.builder.load(value), is_error=has_failed)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:
        return record.layout[name][0] if name in record.layout else None


def _word(builder: Any, address: Any, offset: int) -> Any:
    place = builder.add(address, _WORD(8 * offset))
    return builder.load(builder.inttoptr(place, _WORD.as_pointer()))


@lower_getattr_generic(_RecordType)
def _get(context: Any, builder: Any, record: _RecordType, address: Any, name: str) -> Any:
    kind, stored, offset = record.layout[name]
    if isinstance(kind, types.BaseTuple):
        return context.get_constant_null(kind)
    word = _word(builder, address, offset)
    if stored is not None:
        pointer = builder.inttoptr(word, context.get_data_type(stored).as_pointer())
        return context.cast(builder, context.unpack_value(builder, stored, pointer), stored, kind)
    if isinstance(kind, _RecordType):
        return word
    value = cgutils.create_struct_proxy(kind)(context, builder)  # zeroed, so nothing owns it
    if kind == types.npy_rng:
        bits = cgutils.create_struct_proxy(types.npy_bitgen)(context, builder)
        for i, field in enumerate(_GENERATOR_FIELDS):  # NumPy's bitgen_t
            setattr(bits, field, _word(builder, _word(builder, word, 0), i))
        value.bit_generator = bits._getvalue()
        return value._getvalue()
    item = context.get_data_type(kind.dtype)
    shape = [_word(builder, address, offset + 1 + axis) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word, item.as_pointer())
    populate_array(value, data, shape, strides, strides[-1], meminfo=None)
    return value._getvalue()


@lower_setattr_generic(_RecordType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    _, stored, offset = signature.args[0].layout[name]
    word = _word(builder, arguments[0], offset)
    pointer = builder.inttoptr(word, context.get_data_type(stored).as_pointer())
    value = context.cast(builder, arguments[1], signature.args[1], stored)
    context.pack_value(builder, stored, value, pointer)


@intrinsic
def _call(_: Any, code: Any, record: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        # The result is zero if the kernel returns nothing.
        return emit_call(context, builder, pointer, types.float64(types.int64), arguments[1:])

    return types.float64(types.int64, types.int64), codegen


@exact_kernel
def run(program: Ints) -> float:
    """Run a program, and add up what its kernels return."""
    total = 0.0
    for i in range(program.shape[0]):
        total += _call(program[i, 0], program[i, 1])
    return total


@exact_kernel
def repeat(program: Ints, times: int, means: Floats) -> None:
    """Run a program several times, and add the mean of what each kernel returns."""
    for _ in range(times):
        for i in range(program.shape[0]):
            means[i] += _call(program[i, 0], program[i, 1]) / times
