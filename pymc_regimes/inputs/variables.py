"""Reading several variables that follow one path of regimes."""

from typing import Any

from pymc_regimes.inputs.calendars import plain_index
from pymc_regimes.inputs.labels import Data
from pymc_regimes.inputs.read import read_data


def read_variables(observed: Any) -> tuple[Data, tuple[Any, ...]]:
    """Give the numbers, and the variables' names."""
    data = read_data(observed, "observed", multivariate=True)
    labels, size = data.labels, data.values.shape[-1]
    if size == 1 and labels.lengths.size > 1:
        raise ValueError(
            f"observed reads as {labels.lengths.size} series of one variable each. If they are "
            "variables on one path of regimes, make them the columns of a pd.DataFrame; for a "
            "panel of one variable, use SwitchingRegression."
        )
    if labels.categories is not None:
        raise TypeError(
            f"observed holds the categories {labels.categories.tolist()}, which are not numbers. "
            "Drop that column, or give it to pr.panel as the id."
        )
    names = tuple(range(size) if labels.columns is None else plain_index(labels.columns).tolist())
    for name in (name for i, name in enumerate(names) if name in names[:i]):
        raise ValueError(f"observed has two columns named {name!r}. Rename one.")
    return data, names
