"""The table of episodes, printed to fit a terminal."""

from collections.abc import Callable
from typing import Any

import pandas as pd

DATE_COLUMNS = [f"{side}{part}" for side in ("start", "end") for part in ("", "_lower", "_upper")]
COLUMNS = ["state", "probability", *DATE_COLUMNS]
_WIDTH = 80


def _writer(dates: list[Any]) -> Callable[[Any], str]:
    """Write dates with no more detail than they have."""
    if dates and all(isinstance(x, pd.Timestamp) for x in dates):
        parts = {"month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0, "microsecond": 0}
        is_used = [any(getattr(x, part) != least for x in dates) for part, least in parts.items()]
        finest = max((i + 1 for i, found in enumerate(is_used) if found), default=0)
        length = (4, 7, 10, 16, 16, 19, 26)[finest]
        return lambda x: x.isoformat(" ", "microseconds")[:length]
    return str


class EpisodeTable(pd.DataFrame):
    """A frame that prints each interval as one cell. Whatever is derived from it is plain."""

    def __repr__(self) -> str:
        if self.empty or list(self.columns) != COLUMNS:
            return super().__repr__()
        dates = self[DATE_COLUMNS].astype(object)
        write = _writer([x for x in dates.to_numpy().flat if pd.notna(x)])
        cells = dates.map(lambda x: write(x) if pd.notna(x) else "ongoing")
        shown = {"state": self["state"], "prob": self["probability"].map("{:.2f}".format)}
        for side in ("start", "end"):
            lower, upper = cells[f"{side}_lower"], cells[f"{side}_upper"]
            interval = (lower + " to " + upper).where(lower != upper, "")
            shown |= {side: cells[side], f"{side} interval": interval}
        table, most = pd.DataFrame(shown), pd.get_option("display.max_rows")
        is_cut = most and len(self) > most
        most = (pd.get_option("display.min_rows") or most) if is_cut else None
        text = table.to_string(max_rows=most)
        if max(map(len, text.splitlines())) > _WIDTH:  # then each interval goes below its date
            below = table.assign(
                state="", prob="", start=table["start interval"], end=table["end interval"]
            )
            order = [i + shift for i in range(len(table)) for shift in (0, len(table))]
            table = pd.concat([table, below]).iloc[order][["state", "prob", "start", "end"]]
            table = table.set_index(pd.Index([""] * len(table), name=""), append=True)
            text = table.to_string(max_rows=most and 2 * most)
        count = f"\n\n[{len(self)} episodes]" if is_cut else ""
        return "\n".join(line.rstrip() for line in text.splitlines()) + count
