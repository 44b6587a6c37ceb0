"""The shape of the package: its layers, its public surface and its import cost."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import pymc_regimes as pr

pytestmark = pytest.mark.quick
ROOT = Path(pr.__file__).parent
LAYERS = [
    {"__init__", "demo", "warm_up"},
    {"plots", "datasets", "saving", "monitoring"},
    {"chains", "likelihoods", "segmentation"},
    {"posterior", "sampling"},
    {"blocks"},
    {"distributions"},
    {"ops", "inputs"},
    {"_evaluator"},
    {"trellis", "_graph", "_threads", "_progress"},
    {"kernels", "_compat", "_angles"},
    {"_typing"},
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for package, *rest in (name.split(".") for name in imports_of(path)):
            if package == "pymc_regimes" and rest and rest[0] != own:
                assert depth[rest[0]] > depth[own], f"{path} imports {rest[0]}"
            assert not (own == "kernels" and package in ("pymc", "pytensor")), path


def test_a_family_imports_no_other_and_nothing_below_imports_one():
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        for name in imports_of(path):
            if name.startswith(("pymc_regimes.chains", "pymc_regimes.likelihoods")):
                assert own[0] in ("__init__", "plots") or own[:2] == tuple(name.split(".")[1:3]), (
                    path
                )


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py"))
    names = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_public_name_is_listed_and_has_an_example():
    found = {name for name, x in vars(pr).items() if callable(x) and not name.startswith("_")}
    assert found | {"datasets"} == set(pr.__all__)
    assert [name for name in found if ">>>" not in getattr(pr, name).__doc__] == []


def test_importing_loads_nothing_slow_that_pymc_does_not():
    script = (
        "import sys, pymc; before = set(sys.modules); import pymc_regimes; "
        "print(*sorted(set(sys.modules) - before))"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numba", "jax", "matplotlib", "arviz", "scipy.special", "scipy.optimize"} & set(
        loaded
    )
