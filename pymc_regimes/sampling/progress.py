"""A line in the log, now and then, during work that PyMC's progress bar cannot see."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

_log = logging.getLogger("pymc")
_FIRST_SILENCE, _LONGEST_SILENCE = 4.0, 60.0  # in seconds; each is twice the last


class Progress:
    """Says how long a task has taken so far, and what ``stage`` it has reached."""

    def __init__(self) -> None:
        self.stage, self._task = "", ""

    @contextmanager
    def following(self, task: str) -> Iterator[None]:
        """Report on a task, if it proves long."""
        self._task, self.stage, self._start = task, "trying scattered starts", monotonic()
        self._due = _FIRST_SILENCE
        try:
            yield
        finally:
            self._task = ""

    def tick(self) -> None:
        """Speak if it is time to."""
        if self._task and (seconds := monotonic() - self._start) >= self._due:
            _log.info(f"{self._task}: {self.stage} ({seconds:.0f} s so far).")
            self._due = seconds + min(seconds, _LONGEST_SILENCE)
