"""What the recursions need from a kind of segment."""

from typing import Protocol

from pymc_regimes._typing import Floats, Ints


class Segments(Protocol):
    """The evidence of any stretch of one series. A state has a column for each start."""

    @property
    def n_coefficients(self) -> int: ...

    def begin(self, count: int) -> Floats:
        """Make the state of so many segments that hold no rows yet."""

    def tabulate(
        self, starts: Ints, state: Floats, rows: range, with_means: bool
    ) -> tuple[Floats, Floats]:
        """Carry the state through some rows; give log evidences and coefficients, row by start."""

    def ceiling(self, starts: Ints, state: Floats, row: int) -> Floats:
        """Bound, over all later ends, a start's log evidence less that of a start at ``row``."""

    def curve(self, means: Floats) -> Floats:
        """Turn coefficients, by row, into expected values."""


class OnlineSegments(Segments, Protocol):
    """Segments whose state can hold all they need of their start, which may precede the data."""

    def opening(self, row: int, is_first: bool) -> Floats:
        """Make the one column of a segment that starts at a row, perhaps the series' first."""

    def follow(self, state: Floats, row: int) -> Floats:
        """Carry such columns through a row that is scored; give their log evidences."""
