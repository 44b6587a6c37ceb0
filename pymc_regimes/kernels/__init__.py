"""The trellis passes and general numerics: numba functions that know nothing of PyMC.

Importing numba is slow, so the layers above write ``kernels.passes.inference.smooth(...)``
and a submodule loads on first use. That also keeps compiled functions out of
pickles, which would carry them to other processes without their disk cache.
"""

import os
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any


def require_compiler() -> None:
    """Refuse to go on if numba's compiler is switched off, or does not work as expected."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0"):
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, which pymc_regimes does not support: its kernels use "
            "vector instructions that only the compiler can run. Unset it and start Python again."
        )
    _run_self_test()


@cache
def _run_self_test() -> None:
    try:
        import_module(f"{__name__}.compiler.self_test").run()
    except Exception as error:
        raise RuntimeError(
            f"pymc_regimes' kernels do not work with numba {version('numba')} on this machine "
            f"({error}). Run `pip install --upgrade pymc-regimes`, which also installs a numba "
            "that it supports. If this persists, please report it."
        ) from error


def load_on_first_use(package: str) -> Callable[[str], Any]:
    """Make a package's ``__getattr__``, which imports a submodule when it is first named."""

    def load(name: str) -> Any:
        if find_spec(f"{package}.{name}") is None:
            raise AttributeError(name)
        require_compiler()
        return import_module(f"{package}.{name}")

    return load


__getattr__ = load_on_first_use(__name__)
