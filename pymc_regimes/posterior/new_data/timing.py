"""The times of new rows, for a chain in continuous time."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.distributions.clock import Clock, count_times
from pymc_regimes.distributions.process import Process
from pymc_regimes.inputs import Labels, is_even, is_positions, require_count


def clock_of(process: Any) -> Clock | None:
    """Give the clock of any kind of process, if it has one."""
    return process.clock if isinstance(process, Process) else None


def count_steps(steps: int, times: Any) -> int:
    """Give the length of a forecast, from its ``times`` if it has any."""
    steps = require_count("steps", steps)
    if times is not None and steps not in (1, count_times(times)):
        raise ValueError(f"steps is {steps}, but times has {count_times(times)}. Give times alone.")
    return steps if times is None else count_times(times)


def require_foreseen(process: Any, labels: Labels, sources: Mapping[str, Labels], fix: str) -> None:
    """Refuse to guess the times after an uneven calendar, where they would change the result."""
    is_given = any(not all(map(is_positions, x.times)) for x in sources.values())
    is_regular = all(is_positions(x) or (len(x) > 2 and is_even(x)) for x in labels.times)
    if clock_of(process) and not (is_given or is_regular):
        raise ValueError(f"The times are uneven, so the next ones cannot be guessed. {fix}")


def at_times(
    process: Any, labels: Labels, steps: int, new: Mapping[str, Any], sources: Mapping[str, Labels]
) -> Labels | None:
    """Add the future steps at the user's ``times``; None if they follow from elsewhere."""
    if (times := new.get("times")) is None:
        if steps:
            require_foreseen(process, labels, sources, "Give times= in place of steps.")
        return None
    if (clock := clock_of(process)) is None or not steps:
        raise ValueError(
            "times= is for the forecast of a chain in continuous time. Other chains move once for "
            "each row, so give steps."
        )
    return clock.followed_by(labels, times)


def gaps_of(model: pm.Model, process: Any, labels: Labels, argument: str) -> dict[Tensor, Floats]:
    """Give the data variable of gaps, if there is one, with its values for some rows."""
    if (clock := clock_of(process)) is None:
        return {}
    if (variable := model[clock.variable]).ndim != len(labels.shape):
        raise ValueError(
            f"The fit is of one series, but {argument} has several. Give them one at a time."
        )
    return {variable: clock.gaps(labels, argument)}
