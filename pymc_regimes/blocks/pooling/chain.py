"""``by_series=`` on a chain: each series has its own log odds of each move against staying."""

from typing import Any

import numpy as np

from pymc_regimes._typing import Ints, Tensor
from pymc_regimes.blocks.builder import Builder
from pymc_regimes.blocks.pooling.pool import (
    Pool,
    add_departures,
    add_series_dim,
    require_known_count,
)
from pymc_regimes.distributions.chain import Chain
from pymc_regimes.inputs import Data, Labels, match_names, require_between

_SCALE = 1.0  # of the spreads, in log odds


class PoolableChain(Chain):
    """A chain that may vary by series. It learns what those are from its first likelihood."""

    _spread_scale: float | None = None
    _panel: Labels | None = None

    def _read_by_series(self, by_series: Any, builder: Builder) -> None:
        if by_series is None or by_series is False:
            return
        if not isinstance(by_series, int | float | np.number):
            raise TypeError(
                "On a chain, by_series is True, or the scale of its spreads' prior in log odds; "
                f"not {by_series!r}."
            )
        require_between("by_series", float(by_series))
        require_known_count(self)
        if self.n_states > 1:
            self._builder = builder
            self._spread_scale = _SCALE if by_series is True else float(by_series)

    def _vary_by_series(self, pool: Pool, departures: Tensor) -> None:
        """Add each series' variables from its departures, regime by move, and start anew."""
        raise NotImplementedError

    def line_up(self, observed: Data) -> Data:
        if self._panel is not None:
            observed = self._in_order_of_series(observed, self._panel)
        observed = super().line_up(observed)
        if self._spread_scale is not None and self._panel is None:
            self._add_pool(observed.labels)
        return observed

    def _add_pool(self, labels: Labels) -> None:
        builder, self._panel = self._builder, labels
        dim = add_series_dim(builder, labels)
        pool = Pool(dim, ("leaving",), np.ones(1, bool), np.arange(1), np.zeros(1))
        dims = str(self.dim), builder.coordinate("move", range(self.n_states - 1), "move")
        departures = add_departures(builder, pool, dims, np.full((2, 1), self._spread_scale))
        self._vary_by_series(pool, departures[..., 0])

    @staticmethod
    def _in_order_of_series(observed: Data, panel: Labels) -> Data:
        """Match a further likelihood's series to the chain's."""
        if observed.labels.shape[:-1] != panel.shape[:-1]:
            raise ValueError(
                f"The chain varies over {panel.shape[0]} series, but observed has shape "
                f"{observed.labels.shape}. Give every likelihood of the chain the same series."
            )
        order: Ints | None = match_names(observed.labels.series, panel.series, "observed", "series")
        return observed if order is None else observed.take_series(order)

    def require_lined_up(self) -> None:
        if self._spread_scale is not None and self._panel is None:
            raise ValueError(
                "A chain with by_series learns its series from the data. Give its likelihood "
                "observed as a panel, of NaN if you only want to simulate."
            )
