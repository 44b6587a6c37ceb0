"""From LLVM's code for one function to machine code in this process."""

import hashlib
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba.core import config
from numba.core.codegen import _parse_refprune_flags
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_LONGEST_COPIED = 250  # instructions; LLVM would not inline a longer function anyway
_loaded: dict[str, "Piece"] = {}  # machine code points into their environments


class Effort(IntEnum):
    """LLVM's level of optimisation. Only the highest unrolls and vectorises loops."""

    NONE, PLAIN, TUNED = 0, 1, 3


def _codegen() -> Any:
    return cpu_target.target_context.codegen()


@cache
def _machine(effort: Effort) -> Any:
    _codegen()._customize_tm_options(options := {"opt": int(effort)})
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**options)


def _pass_builder(effort: Effort) -> Any:
    options = llvm.create_pipeline_tuning_options(speed_level=int(effort))
    options.loop_vectorization = effort == Effort.TUNED and bool(config.LOOP_VECTORIZE)
    options.loop_unrolling = options.loop_interleaving = effort == Effort.TUNED
    options.slp_vectorization = False
    return llvm.create_pass_builder(_machine(effort), options)


def tidy(module: Any) -> None:
    """Clear away the stack slots and reference counts that numba's own code is full of."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_refprune_pass(_parse_refprune_flags())
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, _pass_builder(Effort.NONE))


def definitions(module: Any) -> list[Any]:
    """List the functions that a module defines, but for those of numba's runtime."""
    defined = (x for x in module.functions if not x.is_declaration)
    return [x for x in defined if not x.name.lower().startswith("nrt_")]


@dataclass(eq=False)
class Piece:
    """A function with its short callees.

    Attributes
    ----------
    symbols : for each of numba's names, one made from the code itself, so that pieces which
        different processes have cached can never be taken for one another
    effort : None for a helper, which takes its caller's if it is short, and else the highest
    needs : the callees that were not copied
    environments : by symbol, the Python objects that it uses, if it boxes or prints
    holds_addresses : whether it is good for this process only
    code : the object file, once there is one
    """

    bitcode: bytes
    symbols: dict[str, str]
    is_short: bool
    effort: Effort | None
    needs: list["Piece"]
    environments: dict[str, Any]
    holds_addresses: bool
    code: bytes | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, module: Any, callees: list["Piece"], effort: Effort | None, environments: Any
    ) -> "Piece":
        """Join a function's module, which this consumes, to its callees."""
        exports = [x for x in definitions(module) if x.linkage == llvm.Linkage.external]
        declared = {x.name: x for x in module.functions if x.is_declaration}
        needs: list[Piece] = []
        for callee in callees:
            for name in declared.keys() & callee.symbols.keys():
                declared.pop(name).name = callee.symbols[name]
            needs += callee.needs if callee.is_copied(effort) else [callee]
            environments = environments | callee.environments
        for callee in callees:
            if callee.is_copied(effort):
                module.link_in(callee.module())
        tidy(module)
        text = str(module)
        digest = hashlib.sha256(f"{effort}{text}".encode()).hexdigest()[:16]
        symbols = {x.name: f"{x.name[:80]}_{digest}" for x in exports}
        is_short = text.count("\n  ") <= _LONGEST_COPIED or "alwaysinline" in "".join(
            x.decode() for function in exports for x in function.attributes
        )
        for function in exports:
            function.name, function.linkage = symbols[function.name], "linkonce_odr"
        needs = list({x.name: x for x in needs}.values())
        is_local = "numba.dynamic.globals" in text or any(x.holds_addresses for x in needs)
        return cls(module.as_bitcode(), symbols, is_short, effort, needs, environments, is_local)

    def is_copied(self, effort: Effort | None) -> bool:
        """Tell whether it goes into a caller, which must never cost it its own optimisation."""
        return self.is_short and (self.effort is None or effort is None or self.effort <= effort)

    @property
    def name(self) -> str:
        return min(self.symbols.values())

    def module(self) -> Any:
        return llvm.parse_bitcode(self.bitcode)

    def whole_module(self) -> Any:
        """Give a module with every callee in it and under numba's names, for numba to link."""
        module, waiting, seen = self.module(), list(self.needs), set()
        for piece in waiting:
            if piece.name not in seen:
                seen.add(piece.name)
                module.link_in(piece.module())
                waiting += piece.needs
        for name, symbol in self.symbols.items():
            module.get_function(symbol).name = name
        return module

    def assemble(self) -> None:
        """Make the machine code of this piece and of all that it needs."""
        for piece in self.needs:
            piece.assemble()
        if self.code is not None:
            return
        module, effort = self.module(), Effort.TUNED if self.effort is None else self.effort
        for function in definitions(module):
            function.linkage = "external" if function.name in self.symbols.values() else "internal"
        if effort > Effort.NONE:
            module.link_in(rtsys.library._get_module_for_linking(), preserve=True)
            builder = _pass_builder(effort)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass(_parse_refprune_flags())
            passes.run(module, builder)
        self.code = _machine(effort).emit_object(module)

    def _load(self) -> None:
        if self.name in _loaded:
            return
        for piece in self.needs:
            piece._load()
        engine = _codegen()._engine._ee
        engine.add_object_file(llvm.ObjectFileRef.from_data(self.code))
        engine.finalize_object()
        for name, environment in self.environments.items():
            if engine.get_global_value_address(name):  # unless LLVM found no use for it
                _codegen().set_env(name, environment)
        _loaded[self.name] = self

    def address(self, name: str) -> int:
        """Load the piece, and say where the function that numba calls ``name`` begins."""
        self.assemble()
        self._load()
        return int(_codegen()._engine.get_function_address(self.symbols[name]))
