"""What `find_breaks` returns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.inputs import format_time, require_between
from pymc_regimes.posterior.output.coordinates import as_array, label, pad, series_coords
from pymc_regimes.segmentation import display
from pymc_regimes.segmentation.analysis import Analysis
from pymc_regimes.segmentation.estimates import tabulate_segments
from pymc_regimes.segmentation.filtering import filtered
from pymc_regimes.segmentation.misfit import problems_of
from pymc_regimes.segmentation.monitoring.monitor import BreakMonitor
from pymc_regimes.segmentation.reading import Panel
from pymc_regimes.segmentation.segments.model import SegmentModel
from pymc_regimes.segmentation.shared import SharedAnalysis
from pymc_regimes.segmentation.table import tabulate_breaks

_COUNTS_ALWAYS_LISTED = 32


class Breaks:
    """The posterior over segmentations, as `find_breaks` returns it.

    A break is dated by the first row of the new segment. For a panel, ``positions``, ``dates``,
    ``outliers`` and ``periods`` are dicts by series, and the arrays and tables have a ``series``
    axis. With ``shared=True``, all that describes the breaks themselves is as for one series.

    Attributes
    ----------
    positions : numpy.ndarray of int
        The breaks of the most probable pair of a model and a segmentation, in time order.
    dates : pandas.Index
        Their labels.
    outliers : numpy.ndarray of int
        The positions of the points that were made gaps.
    family : str
    periods : tuple
        Those of the season, in rows; empty if there is none.
    probability : xarray.DataArray
        Of a break at each time, given the whole series.
    count : xarray.DataArray
        The probability of each number of breaks, from 0.
    log_evidence : float
        The log marginal likelihood, summed over series.
    dropped : float
        How far a probability may be off because the work was bounded. Up to 2,000 rows this is a
        strict bound. Beyond that, and for shared breaks, it is an estimate.

    Examples
    --------
    >>> found = pr.find_breaks(pr.datasets.load("us_real_interest")["real_rate"])
    >>> found.dates.to_period("Q").astype(str).tolist(), int(found.count.idxmax())
    (['1972Q4', '1980Q4'], 2)
    """

    def __init__(
        self,
        panel: Panel,
        analyses: Sequence[Analysis],
        shared: SharedAnalysis | None,
        title: str | None,
    ) -> None:
        self._panel, self._analyses, self._shared, self._title = panel, analyses, shared, title
        self.family, labels = analyses[0].settings.family, panel.labels
        self._times = [labels.time_of(n) for n in range(len(analyses))]
        self._names = [name for axis in series_coords(labels).values() for name in axis.tolist()]
        self.outliers = self._by_series([np.flatnonzero(x.is_outlier) for x in analyses])
        self.periods = self._by_series([tuple(map(_plain, x.lasting.periods)) for x in analyses])

        segmented: Sequence[Analysis | SharedAnalysis] = [shared] if shared else analyses
        self._posteriors = posteriors = [x.posterior for x in segmented]
        self._break_labels = replace(labels, shape=labels.shape[-1:]) if shared else labels
        dates = [time[x.positions] for time, x in zip(self._times, posteriors, strict=False)]
        self.positions = self._by_segmentation([x.positions for x in posteriors])
        self.dates = self._by_segmentation(dates)
        self.probability = self._of_breaks([x.probability for x in posteriors], "probability")
        self.log_evidence = sum(x.log_evidence for x in segmented)
        self.dropped = max(x.dropped + x.blurred for x in posteriors)
        size = max(len(np.trim_zeros(x.count, "b")) for x in posteriors)
        size = min(max(size, _COUNTS_ALWAYS_LISTED), max(len(x.count) for x in posteriors))
        counts = pad(
            [x.count[:size] for x in posteriors], (*self._break_labels.shape[:-1], size), 0.0
        )
        coords = series_coords(self._break_labels) | {"n_breaks": range(size)}
        self.count = as_array(counts, "count", coords)

    @cached_property
    def observed(self) -> xr.DataArray:
        """The values, in time order."""
        return self._over_time([x.given.y for x in self._analyses], self._panel.name)

    @cached_property
    def fitted(self) -> xr.DataArray:
        """The posterior mean of each value's expectation, given its season, predictors and lags."""
        pairs = zip(self._analyses, self._adjusted_fits, strict=True)
        return self._over_time([analysis.restored(fit) for analysis, fit in pairs], "fitted")

    @cached_property
    def season(self) -> xr.DataArray:
        """What the season adds at each time; for counts, to the log of the rate."""
        return self._over_time([x.lasting.season.copy() for x in self._analyses], "season")

    @property
    def _without_season(self) -> xr.DataArray:
        if self.family == "normal":
            return self.fitted - self.season
        return self.fitted / np.exp(self.season)

    @cached_property
    def filtered(self) -> xr.DataArray:
        """The probability of a break at each time, given the values up to it, outliers included.

        It is computed on first use. After the first 32 values, default priors come from earlier
        ones alone. The lasting terms, and the priors of shared breaks, come from the whole series.
        """
        title = self._title and "Filtering"
        if self._shared:
            return self._of_breaks([self._shared.filtered(title)], "filtered")
        return self._of_breaks([filtered(x, title) for x in self._analyses], "filtered")

    @cached_property
    def affected(self) -> pd.DataFrame:
        """For shared breaks, the probability that each one touched each column."""
        if self._shared is None:
            raise AttributeError("affected is for several series with shared=True.")
        breaks = pd.RangeIndex(1, len(self.positions) + 1, name="break")
        return pd.DataFrame(self._shared.affected, breaks, self._index_of_series())

    @cached_property
    def segments(self) -> pd.DataFrame:
        """A row for each segment between ``positions``, with estimates given those breaks.

        It holds ``start``, ``end``, the number ``n`` of values, ``level``, ``slope``, ``sd`` and
        ``coef[name]`` for each predictor. Each estimate has a 90% interval, in columns that end in
        ``_lower`` and ``_upper``. The level is that of the segment's first row, without the season
        and with every predictor at zero; for counts it is the rate. The sd is that of the noise;
        for counts, at the segment's mean exposure.
        """
        tables = []
        for n, (analysis, time) in enumerate(zip(self._analyses, self._times, strict=True)):
            positions = self._posteriors[0 if self._shared else n].positions
            tables.append(tabulate_segments(analysis, positions, time, self._panel.predictors))
        return self._stacked(tables)

    @cached_property
    def problems(self) -> list[str]:
        """What the best model leaves unexplained in its residuals, and what to try."""
        found: dict[str, list[Any]] = {}
        for n, (analysis, fitted) in enumerate(
            zip(self._analyses, self._adjusted_fits, strict=True)
        ):
            spacing = None if self._panel.follows_dates else self._panel.spacings[n]
            for problem in problems_of(analysis, fitted, self._positions_of(n), spacing):
                found.setdefault(problem, []).extend(self._names[n : n + 1])
        return [f"In {display.listed(x)}: {text}" if x else text for text, x in found.items()]

    @cached_property
    def models(self) -> pd.DataFrame:
        """The models averaged over, the most probable first; for shared breaks, each column's own.

        Each has its ``trend``, ``lags``, ``hazard`` and whole ``prior``, its ``weight`` before
        the data and its ``probability`` after. ``walk`` marks a random walk with drift, and
        ``changing`` names the columns of ``X`` whose effects change.
        """
        tables = []
        for analysis in self._analyses:
            hazards = analysis.settings.hazards(len(analysis.given)).items()
            rows = [
                {"trend": x.trend, "lags": x.listed_lags if x.skipped else x.lags}
                | {"hazard": h, "prior": replace(x.prior, hazard=h)}
                | {"weight": weight * np.exp(x.log_weight), "probability": probability}
                | {"walk": x.is_walk, "changing": self._changing(analysis, x)}
                for x, row in zip(analysis.models, analysis.posterior.weights, strict=True)
                for (h, weight), probability in zip(hazards, row, strict=True)
            ]
            table = pd.DataFrame(rows)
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
            share. The means and sds are those of the values in the segments on either side, less
            season and common terms, and for each unit of exposure. Shared breaks have instead
            ``affected``: the columns that each more likely than not touched.
        """
        require_between("prob", prob, 0, 1)
        return self._tabulate(self._times, prob)

    def _start_monitor(self) -> BreakMonitor:
        if self._shared:
            raise ValueError(
                "Shared breaks have no monitor. Run find_breaks without shared=True, and monitor "
                "that: it follows each series by itself."
            )
        return BreakMonitor.start(self._panel, self._analyses)

    def _tabulate(self, times: Sequence[pd.Index], prob: float) -> pd.DataFrame:
        if self._shared:
            [x] = self._posteriors
            table = tabulate_breaks(x.positions, x.probability, None, times[0], prob)
            names = self._index_of_series()
            return table.assign(affected=[tuple(names[row > 0.5]) for row in self._shared.affected])
        values = [x.plain_values for x in self._analyses]
        parts = zip(self._posteriors, values, times, strict=True)
        return self._stacked(
            [tabulate_breaks(x.positions, x.probability, y, t, prob) for x, y, t in parts]
        )

    @property
    def _adjusted_fits(self) -> list[Floats]:
        return self._shared.fitted if self._shared else [x.posterior.fitted for x in self._analyses]

    def _changing(self, analysis: Analysis, model: SegmentModel) -> tuple[str, ...]:
        names = self._panel.predictors[analysis.lasting.n_common :]
        return tuple(compress(names, model.changing(analysis.given)))

    def _positions_of(self, n: int) -> Ints:
        return self._shared.positions_of(n) if self._shared else self._posteriors[n].positions

    def _index_of_series(self) -> pd.Index:
        return pd.Index(self._names, name="series", tupleize_cols=False)

    def _by_series(self, parts: list[Any]) -> Any:
        return dict(zip(self._names, parts, strict=True)) if self._names else parts[0]

    def _by_segmentation(self, parts: list[Any]) -> Any:
        return parts[0] if self._shared else self._by_series(parts)

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        if not self._names:
            return tables[0]
        table = pd.concat(tables)
        levels = self._index_of_series().repeat(list(map(len, tables))), table.index
        return table.set_axis(pd.MultiIndex.from_arrays(levels))

    def _over_time(self, parts: list[Floats], name: str) -> xr.DataArray:
        return label(pad(parts, self._panel.labels.shape), name, self._panel.labels, {}, {})

    def _of_breaks(self, parts: list[Floats], name: str) -> xr.DataArray:
        return label(pad(parts, self._break_labels.shape), name, self._break_labels, {}, {})

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        times = [pd.Index(format_time(time)) for time in self._times]
        table = self._tabulate(times, 0.9)
        places = [f" in {name}" for name in self._names] or [""]
        parts = zip(times, self._analyses, places, strict=True)
        outliers = [x + place for time, own, place in parts for x in time[own.is_outlier]]
        step = x.step if self._panel.follows_dates and (x := self._panel.spacings[0]) else "rows"
        notes = display.notes(self, len(table), self.family == "normal", outliers, step)
        return notes, display.cells(self._with_estimates(table), is_trusted=not self.problems)

    def _with_estimates(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add what else changes in one series, and give the sd about that."""
        if self._names or table.empty or self.family != "normal":
            return table
        [own] = self._analyses
        names = ["slope"] * own.best.has_slope + [
            f"coef[{x}]" for x in self._changing(own, own.best)[:2]
        ]
        for name in [*names, "sd"] if names or own.given.X.size else ():
            values = self.segments[name].to_numpy()
            table[f"{name}_before"], table[f"{name}_after"] = values[:-1], values[1:]
        return table

    def __repr__(self) -> str:
        return display.as_text(*self._shown())

    def _repr_html_(self) -> str:
        return display.as_html(*self._shown())


def _plain(period: float) -> float:
    return int(period) if period.is_integer() else period
