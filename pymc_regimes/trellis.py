"""The trellis: the one form to which every discrete model reduces.

Filtering, smoothing, path sampling, change points and pointwise likelihoods are
written against it, and so never learn which chain or likelihood they serve.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from pymc_regimes import kernels
from pymc_regimes._typing import Floats, Ints, Width

MAX_REGIMES = 256
MAX_STATES = 2**17
MAX_TABLE_BYTES = 8 * 2**30
_WIDEST_VECTOR = 64  # a larger dense trellis runs through its list of edges
_TABLES_PER_GRADIENT = 4
_SMALLEST_START = 1e-20  # times the smallest density, still far from underflow


def _gigabytes(n_cells: float) -> str:
    return f"{8 * _TABLES_PER_GRADIENT * n_cells / 2**30:,.3g} GB"


def check_size(n_states: int, n_points: int, cause: str) -> None:
    """Refuse a trellis that would exhaust memory, before any of it is built."""
    n_cells = float(n_states) * n_points
    if n_states > MAX_STATES or 8 * _TABLES_PER_GRADIENT * n_cells > MAX_TABLE_BYTES:
        raise ValueError(
            f"{cause} needs {n_states:,} hidden states at each of {n_points:,} points, "
            f"about {_gigabytes(n_cells)} of memory. The limits are {MAX_STATES:,} states "
            f"and {MAX_TABLE_BYTES // 2**30} GB. Use fewer regimes, lags or points; "
            'an autoregression with form="intercept" needs only one state per regime.'
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """Which states a trellis has, and which may follow which.

    Attributes
    ----------
    edges : (2, edges) array
        Source and target of each move. A dense layout lists every pair, row by row.
    history : (states, memory + 1) array
        Each state's regime now, one step ago, and so on.
    n_regimes : int
    """

    edges: Ints
    history: Ints
    n_regimes: int
    is_dense: bool = False

    @property
    def n_states(self) -> int:
        return self.history.shape[0]

    @cached_property
    def regimes(self) -> Ints:
        """The user's regime for each state."""
        return np.ascontiguousarray(self.history[:, 0])

    @cached_property
    def width(self) -> Width:
        """The state count in the form that numba compiles into a kernel."""
        return (0,) * self.n_states if self.is_dense and self.n_states <= _WIDEST_VECTOR else ()

    @cached_property
    def exits(self) -> Floats:
        """Edge by regime: one where the edge leaves that regime."""
        sources, targets = self.regimes[self.edges]
        return np.eye(self.n_regimes)[sources] * (sources != targets)[:, None]

    def by_regime(self, by_state: Floats) -> Floats:
        """Add up the last axis within regimes."""
        if self.is_dense:
            return by_state
        return by_state @ np.eye(self.n_regimes)[self.regimes]


@cache
def dense_layout(n_regimes: int) -> Layout:
    """Lay out an ordinary chain: a state per regime and an edge per pair."""
    edges = np.indices((n_regimes, n_regimes), dtype=np.int64).reshape(2, -1)
    return Layout(edges, np.arange(n_regimes)[:, None], n_regimes, is_dense=True)


def add_memory(base: Layout, memory: int) -> tuple[Layout, Ints, Ints]:
    """Extend each state by the ``memory`` regimes that came before it.

    Before the sample the chain is taken to have sat in its first regime; no emission
    looks that far back, so the choice has no effect.

    Returns
    -------
    layout : Layout
    starts : the new state in which each state of ``base`` starts
    base_edges : the edge of ``base`` whose weight each new edge takes
    """
    radix, span = base.n_regimes, base.n_regimes**memory

    def follow(codes: Ints) -> tuple[Ints, Ints, Ints]:
        # A state's code is its base state followed by its past regimes, as digits.
        source, edge = np.nonzero((codes // span)[:, None] == base.edges[0])
        past = base.regimes[codes[source] // span] * (span // radix) + codes[source] % span // radix
        return source, edge, base.edges[1, edge] * span + past

    start_codes = np.arange(base.n_states) * span + base.regimes * sum(
        radix**lag for lag in range(memory)
    )
    codes = frontier = start_codes
    while frontier.size:
        frontier = np.setdiff1d(follow(frontier)[2], codes)
        codes = np.union1d(codes, frontier)

    source, base_edges, target_codes = follow(codes)
    past = [codes // radix**digit % radix for digit in reversed(range(memory))]
    layout = Layout(
        edges=np.stack([source, np.searchsorted(codes, target_codes)]).astype(np.int64),
        history=np.column_stack([base.regimes[codes // span], *past]),
        n_regimes=base.n_regimes,
    )
    return layout, np.searchsorted(codes, start_codes), np.ascontiguousarray(base_edges)


@dataclass(frozen=True, eq=False)
class Trellis:
    """One series at one value of the parameters.

    Attributes
    ----------
    init : (states,) array
        Start probabilities.
    weights : (1 or steps, edges) array
        Row ``t`` holds the probabilities of the moves into ``t``.
    table : (steps, states) array
        Log emission densities; zero at a gap.
    layout : Layout
    end : (step, regime), optional
        The chain is conditioned on being in that regime at that step.
    """

    init: Floats
    weights: Floats
    table: Floats
    layout: Layout
    end: tuple[int, int] | None = None

    def _with_end(self, table: Floats) -> Floats:
        if self.end is None:
            return table
        step, regime = self.end
        table = table.copy()
        table[step, self.layout.regimes != regime] = -np.inf
        return table

    @property
    def _arrays(self) -> tuple[Floats, Floats, Floats, Ints]:
        return self.init, self.weights, self._with_end(self.table), self.layout.edges

    def with_end_as_data(self) -> "Trellis":
        """Fold the ending into the table, which leaves the regimes' law at that step as it is."""
        return replace(self, table=self._with_end(self.table), end=None)

    def without_end(self) -> "Trellis":
        """Fold the ending into the weights, giving an equivalent ordinary trellis."""
        if self.end is None:
            return self
        ending = self._with_end(np.zeros_like(self.table))
        init, weights = kernels.passes.logspace.condition_chain(
            self.init, self.weights, ending, self.layout.edges
        )
        return replace(self, init=init, weights=weights, end=None)

    def _gradient(self, n_rows: int) -> tuple[Floats, Floats]:
        # One block, because the allocator would hand several back to the system at every call.
        n_cells = self.table.size
        room = np.empty(2 * n_cells + n_rows * self.weights.shape[1])
        tables = room[: 2 * n_cells].reshape(2, *self.table.shape)
        d_init, d_weights = np.empty(self.init.size), room[2 * n_cells :].reshape(n_rows, -1)
        smoothed, densities = tables[0], tables[1]
        value = kernels.passes.inference.gradient(
            *self._arrays, self.layout.width, d_init, d_weights, smoothed, densities
        )
        _require_possible(value)
        return smoothed, d_weights

    def _unfloored_forward(self) -> tuple[Floats, Floats] | None:
        """Give the fast pass's densities and messages, if it is exact without a second pass."""
        if self.end is not None or not self.layout.is_dense:
            return None
        tables = np.empty((2, *self.table.shape))
        value, is_floored = kernels.passes.inference.scaled_forward(
            *self._arrays, self.layout.width, tables[0], tables[1]
        )
        return None if is_floored or not np.isfinite(value) else (tables[0], tables[1])

    def smooth(self) -> Floats:
        """Return each state's probability given all the data."""
        return self._gradient(1)[0]

    def smooth_pairs(self) -> tuple[Floats, Floats]:
        """Return the smoother, and the probability that each edge leads into each step."""
        smoothed, pairs = self._gradient(len(self.table))
        pairs *= self.weights
        return smoothed, pairs

    def filter(self) -> tuple[Floats, Floats, Floats]:
        """Return log predicted and log filtered probabilities, and log one-step densities."""
        predicted, filtered, terms = kernels.passes.logspace.forward(*self.without_end()._arrays)
        _require_possible(terms.sum())
        return predicted, filtered, terms

    def predict(self, *, log: bool = False) -> Floats:
        """Return each state's probability given the rows before it, or the log of that."""
        init, weights, _, edges = arrays = self.without_end()._arrays
        densities, messages = np.empty((2, *self.table.shape))
        value, is_floored = kernels.passes.inference.scaled_forward(
            *arrays, self.layout.width, densities, messages
        )
        if not np.isfinite(value) or (is_floored and kernels.passes.scaled.touches_floor(messages)):
            return self.filter()[0] if log else np.exp(self.filter()[0])
        predicted = kernels.passes.pointwise.predict(init, weights, edges, messages)
        with np.errstate(divide="ignore"):
            return np.log(predicted) if log else predicted

    def one_step(self) -> Floats:
        """Return the log density of each row of the table given those before it."""
        if (passed := self._unfloored_forward()) is None:
            return self.filter()[2]
        return kernels.passes.pointwise.one_step(self.init, self.weights, self.table, passed[1])

    def leave_one_out(self) -> Floats:
        """Return the log density of each row of the table given all the others."""
        if self.init.min() > _SMALLEST_START and (passed := self._unfloored_forward()):
            densities, messages = passed
            outputs = messages, np.empty(self.init.size), np.empty((1, self.weights.shape[1]))
            arrays = self.init, self.weights, densities, self.layout.edges, self.layout.width
            if kernels.passes.scaled.backward(*arrays, False, *outputs):
                terms = kernels.passes.pointwise.leave_one_out(self.table, densities, messages)
                if np.isfinite(terms).all():
                    return terms
        return kernels.passes.logspace.leave_one_out(*self.without_end()._arrays)

    def viterbi(self) -> Ints:
        """Return the most probable path, as regimes."""
        path, log_density = kernels.passes.logspace.viterbi(*self._arrays)
        _require_possible(log_density)
        return self.layout.regimes[path]

    def log_likelihood(self) -> float:
        """Return the log density of all the rows, which may be minus infinity."""
        total = kernels.passes.logspace.forward(*self.without_end()._arrays)[2].sum()
        return -np.inf if np.isnan(total) else float(total)

    def sample(self, rng: np.random.Generator) -> Ints:
        """Draw a path given the data, as regimes."""
        path = self.sample_states(rng)
        return path if self.layout.is_dense else self.layout.regimes[path]

    def sample_states(self, rng: np.random.Generator) -> Ints:
        """Draw a path given the data, as states."""
        uniforms, path = rng.random(len(self.table)), np.empty(len(self.table), np.int64)
        kernels.passes.inference.sample_path(*self._arrays, self.layout.width, uniforms, path)
        return path


def _require_possible(log_likelihood: float) -> None:
    if not np.isfinite(log_likelihood):
        raise ValueError(
            f"The log-likelihood is {log_likelihood} at these parameter values, so the regimes "
            "have no distribution. Check that the data lie in the emission's support and that "
            "the chain allows a path through them."
        )
