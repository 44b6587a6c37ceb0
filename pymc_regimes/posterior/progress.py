"""A line in the log, now and then, while a result is slow."""

import logging
from collections.abc import Iterable, Iterator
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")

_log = logging.getLogger("pymc")
_FIRST_SILENCE, _LONGEST_SILENCE = 4.0, 60.0  # in seconds; each is twice the last
_PAUSE = 1.0  # passes with less time than this between them are for one result


class Progress:
    """Says how long the passes over the draws have taken; with no ``task`` it says nothing."""

    def __init__(self, task: str | None) -> None:
        self._task = task
        self._start = self._due = self._last_active = -float("inf")

    def over(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        """Go through one pass."""
        if (now := monotonic()) - self._last_active > _PAUSE:
            self._start, self._due = now, _FIRST_SILENCE
        for done, item in enumerate(items, start=1):
            self._last_active = monotonic()
            if self._task and (seconds := self._last_active - self._start) >= self._due:
                stage = f"{done / total:.0%} of a pass over the draws"
                _log.info(f"{self._task}: {stage} ({seconds:.0f} s so far).")
                self._due = seconds + min(seconds, _LONGEST_SILENCE)
            yield item
