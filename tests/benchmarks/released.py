"""Running a script in a new process, against this tree or against the last release."""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from tests.benchmarks.common import ROOT

RELEASE = "8f9f6c6"


@cache
def _exported() -> tempfile.TemporaryDirectory:
    """Export the release to a folder that lasts as long as this process."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "pymc_regimes"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def empty_caches(folder: str) -> dict[str, str]:
    """Give the environment variables that make numba and PyTensor cache in a folder."""
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}/pytensor"
    return {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": flags.lstrip(",")}


def run(script: str, released: bool, cold: bool = False):
    """Run a script, and return the JSON on the last line that it prints.

    It can import the chosen tree's ``pymc_regimes``, and this tree's ``tests``. A ``cold`` run has
    empty caches of its own. Other runs share theirs, but the release's start empty: to time warm
    work, run the script twice or have it do the work once beforehand.
    """
    trees = [_exported().name, ROOT] if released else [ROOT]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "script.py")).write_text(script, encoding="utf-8")
        own = {"PYTHONPATH": os.pathsep.join(map(str, trees)), "MPLBACKEND": "agg"}
        own |= {"PYMC_REGIMES_PLAIN_NUMBA": "1"}  # the release, as it ran on most machines
        # As after ``pip install``: without bytecode, imports would be most of a warm run.
        own |= {
            "PYTHONDONTWRITEBYTECODE": "",
            "PYTHONPYCACHEPREFIX": f"{_exported().name}/bytecode",
        }
        done = subprocess.run(
            [sys.executable, path],
            cwd=folder,
            env=os.environ | own | (empty_caches(folder) if cold else {}),
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])
