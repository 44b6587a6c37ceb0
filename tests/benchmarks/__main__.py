"""``python -m tests.benchmarks [section ...]``; by default all. A missed bar is an error."""

import logging
import sys
from importlib import import_module

from tests.benchmarks.common import MISSED

SECTIONS = {
    "kernels": "kernels.run",
    "sweeps": "sweeps.run",
    "rates": "sampling.rates",
    "waits": "sampling.waits",
    "counting": "counting.run",
    "counts": "counts.run",
    "pooling": "pooling.run",
    "laws": "laws.run",
    "var": "var.run",
    "garch": "garch.run",
    "factor": "factor.run",
    "visits": "visits.run",
    "first_run": "first_run.run",
    "mixing": "mixing.run",
    "results": "results.run",
    "updating": "updating.run",
    "breaks": "breaks.run",
    "scaling": "scaling.run",
}

logging.disable(logging.WARNING)
for section in sys.argv[1:] or SECTIONS:
    module, function = SECTIONS[section].split(".")
    getattr(import_module(f"tests.benchmarks.{module}"), function)()
if MISSED:
    sys.exit("Missed: " + "; ".join(MISSED))
