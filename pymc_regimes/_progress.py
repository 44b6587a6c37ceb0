"""A line in the log, now and then, during long work that has no progress bar."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")

_log = logging.getLogger("pymc")
_FIRST_SILENCE, _LONGEST_SILENCE = 4.0, 60.0  # in seconds; each is twice the last
_PAUSE = 1.0  # passes with less time than this between them are for one result


class Progress:
    """Says how long a task has taken so far, and its ``stage``; with no task it says nothing."""

    def __init__(self, task: str | None = None) -> None:
        self._task, self.stage = task, ""
        self._start = self._due = self._last_active = -float("inf")

    @contextmanager
    def following(self, task: str, stage: str) -> Iterator[None]:
        """Report on a task, if it proves long."""
        self._task, self.stage, self._start, self._due = task, stage, monotonic(), _FIRST_SILENCE
        try:
            yield
        finally:
            self._task = None

    def over(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        """Report on one pass over the draws."""
        if (now := monotonic()) - self._last_active > _PAUSE:
            self._start, self._due = now, _FIRST_SILENCE
        for done, item in enumerate(items, start=1):
            self.stage = f"{done / total:.0%} of a pass over the draws"
            self.tick()
            yield item

    def tick(self) -> None:
        """Speak if it is time to."""
        self._last_active = monotonic()
        if self._task and (seconds := self._last_active - self._start) >= self._due:
            _log.info(f"{self._task}: {self.stage} ({seconds:.0f} s so far).")
            self._due = seconds + min(seconds, _LONGEST_SILENCE)
