"""A kernel as Python and other kernels call it, and its cache on disk."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import wraps
from typing import Any

from numba import _dynfunc, types
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CR_FIELDS, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.errors import NumbaError
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from pymc_regimes.kernels.compiler.library import Library, making
from pymc_regimes.kernels.compiler.pieces import Effort, Piece
from pymc_regimes.kernels.compiler.plain import cache_on_disk, report_failure

_CONSTANTS = types.IntegerLiteral, types.BooleanLiteral


class _StoredPieces(FunctionCache._impl_class):
    def reduce(self, result: Any) -> Any:
        description = copy(result.fndesc)
        description.typemap = description.calltypes = None
        return result.library.piece, result.metadata.get("wrapper"), description, result.signature

    def rebuild(self, context: Any, stored: Any) -> Any:
        piece, wrapper, description, signature = stored
        known = {
            "typing_context": context.typing_context,
            "target_context": context,
            "entry_point": lambda: None,  # numba uses it only as a key
            "signature": signature,
            "objectmode": False,
            "lifted": (),
            "fndesc": description,
            "library": Library.holding(piece, context.codegen()),
            "metadata": {"wrapper": wrapper},
        }
        return CompileResult(**dict.fromkeys(CR_FIELDS) | known)


class _Cache(FunctionCache):
    _impl_class = _StoredPieces

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load without importing numba's NumPy, which is slow and needed only to compile."""
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def holds(self, signature: Any, context: Any) -> bool:
        return bool(self._cache_file.holds(self._index_key(signature, context.codegen())))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.piece.is_short:
            result.library.piece.assemble()
        super().save_overload(signature, result)


@contextmanager
def _without_collections() -> Iterator[None]:
    """Hold back the garbage collector, whose passes over PyMC take a tenth of a compilation."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _or_plainly(method: Callable[..., Any]) -> Callable[..., Any]:
    """Guard a way into the compiler: after any fault, each kernel becomes one of numba's own."""

    @wraps(method)
    def guarded(kernel: "Kernel", *args: Any, **kws: Any) -> Any:
        with global_compiler_lock:
            if not Kernel.has_failed:
                is_nested, Kernel.is_busy = Kernel.is_busy, True
                try:
                    return method(kernel, *args, **kws)
                except Exception as error:
                    if is_nested or isinstance(error, NumbaError):  # the latter is the function's
                        raise
                    Kernel.has_failed = True
                    report_failure(error)
                finally:
                    Kernel.is_busy = is_nested
            if isinstance(kernel, Kernel):
                kernel.become_plain()
            plain = getattr(kernel, method.__name__, None)
            return plain and plain(*args, **kws)

    return guarded


class Kernel(CPUDispatcher):
    """A function that numba compiles to pieces, and wraps for Python only when Python calls it."""

    has_failed = is_busy = False  # of all kernels at once, under the compiler's lock
    is_tuned = True
    _cache: Any

    @classmethod
    def of(cls, function: Any, is_tuned: bool, options: dict[str, Any]) -> "Kernel":
        kernel = cls(function, targetoptions=options | {"no_cpython_wrapper": True})
        kernel.is_tuned = is_tuned
        return kernel

    def become_plain(self) -> None:
        """Turn into one of numba's own dispatchers, with nothing compiled."""
        self._retired = dict(self.overloads)  # another thread may be running them
        self._reset_overloads()
        self.targetoptions["no_cpython_wrapper"] = self._is_inlined
        was_cached, self._cache = isinstance(self._cache, _Cache), NullCache()
        self.__class__ = CPUDispatcher
        if was_cached:
            cache_on_disk(self)

    @property
    def _is_inlined(self) -> bool:
        return bool(self.targetoptions.get("forceinline"))

    def enable_caching(self) -> None:
        self._cache = _Cache(self.py_func)

    @_or_plainly
    def compile(self, signature: Any) -> Any:
        rtsys.initialize(self.targetctx)
        with _without_collections(), making(Library, self.targetctx.codegen()):
            return super().compile(signature)

    def add_overload(self, result: Any) -> None:
        if not self._is_inlined:
            result.library.effort = Effort.TUNED if self.is_tuned else Effort.PLAIN
        self.overloads[tuple(result.signature.args)] = result

    @_or_plainly
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Compile one version for all constants of a type, and not one for each."""
        if not self._is_inlined:
            args = [types.unliteral(x) if isinstance(x, _CONSTANTS) else x for x in args]
        return super().get_call_template(args, kws)

    @_or_plainly
    def awaits_caching(self, kinds: Any) -> bool:
        """Tell whether another process could help, by compiling a version into the cache."""
        is_wanted = isinstance(self._cache, _Cache) and kinds not in self.overloads
        return is_wanted and not self._cache.holds(kinds, self.targetctx)

    @_or_plainly
    def address(self, kinds: Any) -> int:
        """Say where the machine code for these types of argument begins."""
        self.compile(kinds)
        result = self.overloads[kinds]
        if (piece := result.library.piece).code is None:
            piece.assemble()
            self._cache.save_overload(kinds, result)
        return int(piece.address(result.fndesc.llvm_func_name))

    @_or_plainly
    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        key = super()._compile_for_args(*args, **kws)
        [(kinds, result)] = [x for x in self.overloads.items() if x[1].entry_point is key]
        if "callable" not in result.metadata:
            result.metadata["callable"] = self._wrap(kinds, result)
            self._insert([kind._code for kind in kinds], result.metadata["callable"], False)
        return result.metadata["callable"]

    def _wrap(self, kinds: Any, result: Any) -> Any:
        """Give the function by which Python calls one version."""
        if result.metadata.get("wrapper") is None:
            result.metadata["wrapper"] = self._make_wrapper(result)
            self._cache.save_overload(kinds, result)
        wrapper, description = result.metadata["wrapper"], result.fndesc
        address = wrapper.address(description.llvm_cpython_wrapper_name)
        environment = wrapper.environments[description.env_name]
        module = description.lookup_module()
        return _dynfunc.make_function(module, self.__name__, "", address, environment, (wrapper,))

    @_without_collections()
    def _make_wrapper(self, result: Any) -> Piece:
        self.targetctx.refresh()
        description = result.fndesc
        own = {"fndesc": description, "environment": Environment.from_fndesc(description)}
        context = self.targetctx.subtarget(enable_nrt=True, **own)
        library = Library(context.codegen(), self.__name__, Effort.NONE)
        with context.push_code_library(library):
            context.create_cpython_wrapper(library, *own.values(), None, release_gil=True)
        library.add_linking_library(result.library)
        library.piece.assemble()
        return library.piece
