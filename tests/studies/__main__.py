"""``python -m tests.studies [study ...]``; by default all."""

import logging
import sys
from importlib import import_module
from unittest import SkipTest

STUDIES = [
    "simulation",
    "volatility",
    "returns",
    "coverage",
    "rates",
    "defaults",
    "counting",
    "breaks",
    "planted",
    "alarms",
]

logging.disable(logging.WARNING)
for name in sys.argv[1:] or STUDIES:
    print(f"\n== {name}\n")
    try:
        import_module(f"tests.studies.{name}").run()
    except SkipTest as reason:
        print(f"skipped: {reason}")
