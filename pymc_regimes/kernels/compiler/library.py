"""Where numba puts a function's code while a kernel compiles."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.environment import lookup_environment
from numba.core.runtime import rtsys

from pymc_regimes.kernels.compiler.pieces import Effort, Piece

_ENVIRONMENT = "_ZN08NumbaEnv"


class Library(JITCodeLibrary):
    """Gathers code for a `Piece`, where numba's own library would optimise and load it.

    Numba shares what it compiles of NumPy with other users, and a kernel may call one of their
    functions. For those it acts as an ordinary library.
    """

    _shared_module: Any

    def __init__(self, codegen: Any, name: str, effort: Effort | None = None) -> None:
        super().__init__(codegen, name)
        self.effort = effort
        self.is_deferred = True
        self._environments: dict[str, Any] = {}
        self._piece: Piece | None = None

    @classmethod
    def holding(cls, piece: Piece, codegen: Any) -> "Library":
        library = cls(codegen, piece.name)
        library._piece, library._finalized = piece, True
        return library

    @classmethod
    def _unserialize(cls, codegen: Any, state: Any) -> Any:
        with making(JITCodeLibrary, codegen):
            return JITCodeLibrary._unserialize(codegen, state)

    @property
    def codegen(self) -> Any:
        if self.is_deferred and self._finalized:  # it is asked only to `set_env`
            return SimpleNamespace(set_env=lambda *_: None)
        return self._codegen

    @property
    def has_dynamic_globals(self) -> bool:
        return self.piece.holds_addresses if self.is_deferred else super().has_dynamic_globals

    def add_ir_module(self, ir_module: Any) -> None:
        text = cgutils.normalize_ir_text(str(ir_module))
        module = llvm.parse_assembly(text)
        for variable in module.global_variables:
            if (name := variable.name).startswith(_ENVIRONMENT):
                self._environments[name] = text.count(name) > 1 and lookup_environment(name)
        self.is_deferred &= ir_module.name not in ("wrapper", "cfunc_wrapper")
        self._final_module.link_in(module)

    def finalize(self) -> None:
        if self.is_deferred:
            self._finalized = True
        else:
            self._optimize_functions(self._final_module)
            super().finalize()

    @property
    def piece(self) -> Piece:
        if self._piece is None:
            module, callees = self._final_module.clone(), []
            module.verify()
            used = {name: x for name, x in self._environments.items() if x}
            for name in self._environments.keys() - used.keys():
                module.get_global_variable(name).linkage = "internal"
            others = []
            for library in dict.fromkeys(self._linking_libraries):
                if isinstance(library, Library) and library.is_deferred:
                    callees.append(library.piece)
                elif library is not rtsys.library:
                    others.append(library)
            for library in others:
                module.link_in(library._get_module_for_linking(), preserve=True)
            self._piece = Piece.of(module, callees, self.effort, used)
        return self._piece

    def _get_module_for_linking(self) -> Any:
        if self.is_deferred and self._shared_module is None:
            self._shared_module = self.piece.whole_module()
        return super()._get_module_for_linking()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if not self.is_deferred:
            return int(super().get_pointer_to_function(name))
        return 0 if name.startswith("_ZN7cpython") else self.piece.address(name)

    def serialize_using_object_code(self) -> Any:
        if self.is_deferred:
            self.is_deferred = self._finalized = False
            self.finalize()
        return super().serialize_using_object_code()


@contextmanager
def making(kind: type, codegen: Any) -> Iterator[None]:
    """Have numba make libraries of a kind. The caller must hold the compiler's lock."""
    before, codegen._library_class = codegen._library_class, kind
    try:
        yield
    finally:
        codegen._library_class = before
