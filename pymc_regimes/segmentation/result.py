"""What `find_breaks` returns, and how it is shown in a terminal and in a notebook."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import Labels, format_time, require_between
from pymc_regimes.posterior.labelling import as_array, label, pad, series_coords
from pymc_regimes.segmentation.averaging import Posterior
from pymc_regimes.segmentation.series import Series, progress
from pymc_regimes.segmentation.table import DATE_COLUMNS, tabulate_breaks

_WIDTH, _MOST_ROWS, _MOST_NAMED = 80, 20, 5
_COUNTS_ALWAYS_LISTED = 32


class Breaks:
    """The posterior over segmentations, as `find_breaks` returns it.

    A break is dated by the first row of the new segment. For a panel, ``positions``, ``dates``
    and ``outliers`` are dicts by series, and the arrays and tables have a ``series`` axis.

    Attributes
    ----------
    positions : numpy.ndarray of int
        The breaks of the most probable pair of a model and a segmentation, in time order.
    dates : pandas.Index
        Their labels.
    outliers : numpy.ndarray of int
        The positions of the points that were made gaps.
    probability : xarray.DataArray
        Of a break at each time, given the whole series.
    count : xarray.DataArray
        The probability of each number of breaks, from 0.
    fitted : xarray.DataArray
        The posterior mean of each value's expectation, given its predictors and lags.
    observed : xarray.DataArray
    log_evidence : float
        The log marginal likelihood, summed over series.
    dropped : float
        A bound on the posterior mass that pruning left out, and so on any probability's error.

    Examples
    --------
    >>> found = pr.find_breaks(pr.datasets.load("us_real_interest")["real_rate"])
    >>> found.dates.to_period("Q").astype(str).tolist(), int(found.count.idxmax())
    (['1972Q4', '1980Q4'], 2)
    """

    def __init__(
        self,
        panel: Sequence[Series],
        posteriors: Sequence[Posterior],
        labels: Labels,
        name: str,
        progressbar: bool,
    ) -> None:
        self._panel, self._posteriors, self._labels = panel, posteriors, labels
        self._progressbar = progressbar
        self._times = [labels.time_of(n) for n in range(len(panel))]
        timed = zip(self._times, posteriors, strict=True)
        self.positions = self._by_series([x.positions for x in posteriors])
        self.dates = self._by_series([time[x.positions] for time, x in timed])
        self.outliers = self._by_series([np.flatnonzero(x.is_outlier) for x in panel])
        self.observed = self._over_time([x.y for x in panel], name)
        self.probability = self._over_time([x.probability for x in posteriors], "probability")
        self.fitted = self._over_time([x.fitted for x in posteriors], "fitted")
        self.log_evidence = sum(x.log_evidence for x in posteriors)
        self.dropped = max(x.dropped for x in posteriors)
        size = max(len(np.trim_zeros(x.count, "b")) for x in posteriors)
        size = min(max(size, _COUNTS_ALWAYS_LISTED), max(len(x.count) for x in posteriors))
        counts = pad([x.count[:size] for x in posteriors], (*labels.shape[:-1], size), 0.0)
        self.count = as_array(counts, "count", series_coords(labels) | {"n_breaks": range(size)})

    @cached_property
    def filtered(self) -> xr.DataArray:
        """The probability of a break at each time, given the values up to it, outliers included.

        It is computed on first use. Default priors take their scale from the whole series.
        """
        with progress(self._panel, 1, "Filtering" if self._progressbar else None) as ticks:
            return self._over_time([x.filtered(ticks) for x in self._panel], "filtered")

    @cached_property
    def models(self) -> pd.DataFrame:
        """The models averaged over, the most probable first.

        Each has its ``trend``, ``lags``, ``hazard`` and whole ``prior``, its ``weight`` before
        the data and its ``probability`` after.
        """
        tables = []
        for series, posterior in zip(self._panel, self._posteriors, strict=True):
            hazards = series.grid.hazards(len(series.y)).items()
            rows = [
                (x.trend, x.lags, h, replace(x.prior, hazard=h), weight * x.weight)
                for x in series.candidates
                for h, weight in hazards
            ]
            table = pd.DataFrame(rows, columns=["trend", "lags", "hazard", "prior", "weight"])
            table["probability"] = posterior.weights.ravel()
            tables.append(table.sort_values("probability", ascending=False, ignore_index=True))
        return self._stacked(tables)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """List the breaks in `positions`, with intervals for their dates.

        Parameters
        ----------
        prob : float
            The share of a break's ``probability`` within its interval.

        Returns
        -------
        pandas.DataFrame
            ``probability`` adds up, to at most one, that of the rows nearer to this break than to
            any other. ``lower`` to ``upper`` is the shortest interval about ``date`` with its
            share. The means and sds are those of the values in the segments on either side.
        """
        require_between("prob", prob, 0, 1)
        return self._tabulate(self._times, prob)

    def _tabulate(self, times: Sequence[pd.Index], prob: float) -> pd.DataFrame:
        parts = zip(self._posteriors, self._panel, times, strict=True)
        return self._stacked(
            [tabulate_breaks(x.positions, x.probability, y.typical, t, prob) for x, y, t in parts]
        )

    @property
    def _names(self) -> list[Any]:
        return [name for axis in series_coords(self._labels).values() for name in axis.tolist()]

    def _by_series(self, parts: list[Any]) -> Any:
        return dict(zip(self._names, parts, strict=True)) if self._names else parts[0]

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        if not self._names:
            return tables[0]
        names = pd.Index(self._names, name="series", tupleize_cols=False)
        table = pd.concat(tables)
        levels = names.repeat(list(map(len, tables))), table.index
        return table.set_axis(pd.MultiIndex.from_arrays(levels))

    def _over_time(self, parts: list[Floats], name: str) -> xr.DataArray:
        return label(pad(parts, self._labels.shape), name, self._labels, {}, {})

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        """Give the sentences and the table of text that both displays share."""
        times = [pd.Index(format_time(time)) for time in self._times]
        table = self._tabulate(times, 0.9)
        date, lower, upper = (table[name].astype(str) for name in DATE_COLUMNS)
        cells = {"date": date, "90% interval": (lower + " to " + upper).where(lower != upper, "")}
        cells["prob"] = table["probability"].map("{:.2f}".format)
        for name in ("mean", "sd"):
            pairs = zip(table[f"{name}_before"], table[f"{name}_after"], strict=True)
            cells[name] = [_change(*pair) for pair in pairs]
        found = {0: "No break", 1: "1 break"}.get(len(table), f"{len(table):,} breaks")
        if self._names:
            notes = [f"{found} in {len(self._names):,} series."]
        else:
            counts = self.count.to_series().nlargest(3).sort_index()
            listed = ", ".join(f"{k} ({p:.2f})" for k, p in counts.items() if p >= 0.005)
            notes = [f"{found} in {self.observed.name}. Likeliest numbers: {listed or 'unclear'}."]
            if table.empty and self.count[0] < 0.5:
                notes.append("A break is likelier than not, but no date stands out.")
            if self._panel[0].grid.family == "normal":
                shares = self.models.groupby(["trend", "lags"])["probability"].sum()
                trend, lags = shares.idxmax()
                form = (
                    f"{'a' if trend else 'no'} trend and {lags or 'no'} lag{'s' * int(lags != 1)}"
                )
                notes.append(f"Segments most probably have {form} ({shares.max():.2f}).")
        lone = [x for time, y in zip(times, self._panel, strict=True) for x in time[y.is_outlier]]
        if lone:
            more = f" and {len(lone) - _MOST_NAMED:,} more" if len(lone) > _MOST_NAMED else ""
            notes.append(f"Left out as outliers: {', '.join(lone[:_MOST_NAMED])}{more}.")
        if self.dropped > 1e-15:
            notes.append(f"Pruning dropped at most {self.dropped:.0e} of the posterior.")
        return notes, pd.DataFrame(cells)

    def __repr__(self) -> str:
        notes, table = self._shown()
        text = "\n".join(textwrap.fill(x, _WIDTH, subsequent_indent="  ") for x in notes)
        rows = table.to_string(max_rows=_MOST_ROWS, index_names=False)
        return text if table.empty else f"{text}\n\n{rows}"

    def _repr_html_(self) -> str:
        notes, table = self._shown()
        rows = "" if table.empty else table.to_html(border=0, max_rows=_MOST_ROWS)
        # The classes keep MathJax from reading names with dollar signs as formulas.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{'<br>'.join(map(escape, notes))}</p>{rows}</div>"
        )


def _change(before: float, after: float) -> str:
    """Write two numbers with the digits that tell them apart."""
    for digits in range(4, 16):
        texts = [f"{x:.{digits}g}" if np.isfinite(x) else "-" for x in (before, after)]
        if texts[0] != texts[1] or before == after:
            break
    return " to ".join(texts)
