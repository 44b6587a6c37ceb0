"""A kernel as Python and other kernels call it, and its cache on disk."""

import gc
import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any

import llvmlite
import numba
from numba import _dynfunc, types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import CR_FIELDS, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from pymc_regimes.kernels.compiler.library import Library, making
from pymc_regimes.kernels.compiler.pieces import Effort, Piece

_CONSTANTS = types.IntegerLiteral, types.BooleanLiteral


@cache
def announce() -> None:
    """Say, once in a process, why the user is waiting."""
    logging.getLogger("pymc").info(
        "Compiling pymc_regimes' kernels for this kind of model. Later runs will find them cached."
    )


class _FilePerSignature(IndexDataCacheFile):
    """Names each cache file by what it holds, and keeps no index.

    Numba numbers them as they come, so two processes that fill a cache at once can take the
    same number, and a later one then runs the code for another count of regimes.
    """

    def _name(self, key: Any) -> str:
        versions = numba.__version__, llvmlite.__version__
        digest = hashlib.sha256(f"{key} {versions}".encode()).hexdigest()
        return self._data_name(int(digest[:15], 16))

    def holds(self, key: Any) -> bool:
        return os.path.exists(self._data_path(self._name(key)))

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name(key))
        except OSError:
            return None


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
            if (result := self._load_overload(signature, context)) is not None:
                return result
        announce()
        return None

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


class Kernel(CPUDispatcher):
    """A function that numba compiles to pieces, and wraps for Python only when Python calls it."""

    effort = Effort.TUNED

    def enable_caching(self) -> None:
        self._cache = _Cache(self.py_func)
        self._cache._cache_file.__class__ = _FilePerSignature

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, _without_collections():
            rtsys.initialize(self.targetctx)
            with making(Library, self.targetctx.codegen()):
                return super().compile(signature)

    def add_overload(self, result: Any) -> None:
        result.library.effort = self.effort
        self.overloads[tuple(result.signature.args)] = result

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Compile one version for all constants of a type, and not one for each."""
        if not self.targetoptions.get("forceinline"):
            args = [types.unliteral(x) if isinstance(x, _CONSTANTS) else x for x in args]
        return super().get_call_template(args, kws)

    def is_ready(self, *kinds: Any) -> bool:
        """Tell whether another process could not help, as it is compiled or is never cached."""
        is_cached = isinstance(self._cache, _Cache)
        return kinds in self.overloads or not is_cached or self._cache.holds(kinds, self.targetctx)

    def address(self, *kinds: Any) -> int:
        """Say where the machine code for these types of argument begins."""
        with global_compiler_lock:
            self.compile(kinds)
            result = self.overloads[kinds]
            if (piece := result.library.piece).code is None:
                piece.assemble()
                self._cache.save_overload(kinds, result)
            return int(piece.address(result.fndesc.llvm_func_name))

    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        with global_compiler_lock:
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
        description, callee = result.fndesc, result.library.piece
        own = {"fndesc": description, "environment": Environment.from_fndesc(description)}
        context = self.targetctx.subtarget(enable_nrt=True, **own)
        library = Library(context.codegen(), self.__name__, Effort.NONE)
        with context.push_code_library(library):
            context.create_cpython_wrapper(library, *own.values(), None, release_gil=True)
        callee.assemble()
        apart = replace(callee, is_short=False)  # so that it keeps its own optimisation
        library.add_linking_library(Library.holding(apart, context.codegen()))
        library.piece.assemble()
        return library.piece
