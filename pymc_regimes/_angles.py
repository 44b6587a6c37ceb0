"""Arithmetic on angles, in radians."""

from typing import Any

import numpy as np

from pymc_regimes._typing import Floats


def wrapped(angles: Any) -> Floats:
    """Give the same angles between -pi and pi; those that are there already stay exactly."""
    return np.asarray(angles - 2 * np.pi * np.round(np.divide(angles, 2 * np.pi)))


def mean_direction(angles: Floats) -> Floats:
    """Give the circular mean along the first axis."""
    return np.asarray(np.angle(np.exp(1j * angles).mean(0)))


def unwrapped(angles: Floats) -> Floats:
    """Cut the circle opposite the mean along the first axis, so that ordinary summaries apply."""
    centre = mean_direction(angles)
    return centre + wrapped(angles - centre)


def circular_sd(angles: Floats) -> Any:
    """Give the sd of the wrapped normal law with the same mean resultant, along the first axis."""
    return np.sqrt(-2 * np.log(np.clip(abs(np.exp(1j * angles).mean(0)), 1e-300, 1.0))) + 0.0
