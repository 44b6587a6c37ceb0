"""``python -m tests.studies [simulation] [volatility] [returns] [coverage] [rates] [defaults]``."""

import logging
import sys
from importlib import import_module
from unittest import SkipTest

logging.disable(logging.WARNING)
for name in sys.argv[1:] or [
    "simulation",
    "volatility",
    "returns",
    "coverage",
    "rates",
    "defaults",
    "counting",
]:
    print(f"\n== {name}\n")
    try:
        import_module(f"tests.studies.{name}").run()
    except SkipTest as reason:
        print(f"skipped: {reason}")
