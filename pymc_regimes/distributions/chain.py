"""How regimes follow one another."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pymc_regimes import ops
from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Bools, Floats, Tensor
from pymc_regimes.distributions.clock import Clock
from pymc_regimes.distributions.recording import Recorded, recorded_init
from pymc_regimes.inputs import Data, Predictors, as_labelled, in_order_of, line_up
from pymc_regimes.trellis import MAX_REGIMES, Layout, dense_layout

_TOLERANCE = 1e-6
ALWAYS = pt.constant(np.array(True))
#: As a chain's ``end``: the first regime that cannot be left, whichever that is.
LAST_IN_USE = -1


@dataclass(frozen=True)
class Dynamics:
    """A chain as the moving part of a trellis; any leading axes run over series."""

    init: Tensor  # (..., states)
    weights: Tensor  # (..., 1 or steps, edges)
    layout: Layout
    is_valid: Tensor = ALWAYS  # whether the parameters are probabilities
    rates: Tensor | None = None  # in continuous time, laid out like the weights


class Chain(Recorded):
    """A Markov chain of regimes with a transition matrix of your own.

    Parameters
    ----------
    P : array or tensor
        ``P[i, j]`` is the probability of moving from regime ``i`` to regime ``j``. Its
        shape is ``(K, K)``, or ``(T, K, K)`` with ``P[t]`` driving the move into ``t``.
        For one matrix per series use ``(N, 1, K, K)`` or ``(N, T, K, K)``.
    init : array, tensor, "stationary" or "uniform", optional
        The first regime's probabilities, ``(K,)`` or ``(N, K)``. By default stationary for
        a constant matrix and uniform otherwise. A reducible matrix needs it given. With a
        time-varying matrix, "stationary" is the stationary law of ``P[0]``.
    end : int, optional
        A regime that the path is conditioned to finish in.

    Examples
    --------
    >>> one_break = pr.Chain([[0.98, 0.02], [0.0, 1.0]], init=[1, 0], end=1)
    >>> with pm.Model():
    ...     flow = pr.datasets.load("nile")["volume"]
    ...     y = pr.HiddenMarkov("y", one_break, pm.Normal.dist([1100, 850], 125), observed=flow)
    ...     pr.viterbi().sel(time=[1898, 1899]).values.tolist()
    [0, 1]
    """

    #: The model coordinate that names the regimes, if the chain has chosen one.
    dim: str | None = None
    #: The table that drives the moves, and the data variable that holds it.
    predictors: tuple[Predictors, Tensor] | None = None
    #: What a step method needs to know to update the chain's own variables.
    block: Any = None
    #: Whether only some of the regimes are in use, their number being a variable.
    has_unknown_count: bool = False
    #: The moves that can happen, if the user has said.
    allowed: Bools | None = None
    #: In continuous time: how the rows are timed, and the rates of the moves.
    clock: Clock | None = None
    rates: Tensor = None

    @recorded_init
    def __init__(self, P: Any, init: Any = None, end: int | None = None) -> None:
        P, init = by_regime(P), by_regime(init)
        if isinstance(P, pd.DataFrame):
            init = in_order_of(P.index, init)
        self.P = as_float_tensor(P, "P")
        self.n_states = _count_regimes(self.P)
        self.is_constant = self.P.ndim == 2 or self.P.type.shape[-3] == 1
        if init is None:
            init = "stationary" if self.is_constant else "uniform"
        self.is_stationary = isinstance(init, str) and init == "stationary"
        self.init = self._read_init(init)
        if end is not None and not (isinstance(end, Integral) and 0 <= end < self.n_states):
            raise ValueError(f"end must be a regime from 0 to {self.n_states - 1}, not {end!r}.")
        self.end: int | None = None if end is None else int(end)
        self.check_values(*(x.data if isinstance(x, Constant) else None for x in self.parameters))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n_states} regimes)"

    @property
    def parameters(self) -> tuple[Tensor, Tensor]:
        """The tensors whose values `check_values` takes."""
        return self.P, self.init

    def line_up(self, observed: Data) -> Data:
        """Put any predictors in the order of the observations; their leading NaN make gaps."""
        if self.predictors is None:
            return observed
        table, variable = self.predictors
        matched = table.matched_to(observed.labels)
        if matched is not table:  # the chain was built before its series was known
            variable = self._hold(matched, variable)
            is_unmoved = not observed.labels.rows and np.array_equal(
                matched.values, table.values, equal_nan=True
            )
            # A table without dates stays so, since it may serve another series too.
            kept = replace(table, labels=replace(table.labels, rows=())) if is_unmoved else matched
            self.predictors = replace(kept, is_in_use=True), variable
        return line_up(observed, [matched])

    def require_lined_up(self) -> None:
        """Refuse to go on without `line_up`, if the chain learns something from its data."""

    def _hold(self, table: Predictors, variable: Tensor) -> Tensor:
        """Put matched predictors in the model, and give the data variable that holds them."""
        variable.set_value(table.filled.astype(variable.dtype))
        return variable

    def require_fixed_count(self, likelihood: str) -> None:
        """Refuse to pair an unknown number of regimes with priors that cannot add one."""
        if self.has_unknown_count:
            raise ValueError(
                "An unknown number of regimes needs exchangeable regimes with the package's own "
                f"priors, as SwitchingNormal has and {likelihood} has not. Fit each number in "
                "turn, and choose with pr.compare(fits, evidence=True)."
            )

    def stationary_law(self, likelihood: str) -> Tensor:
        """Give the stationary law, or tell why the likelihood that needs it cannot have it."""
        if self.P.ndim > 2 or self.end is not None:
            raise ValueError(
                f"{likelihood} needs a stationary law to centre its regime means, and so one "
                "constant matrix without an ending; breaks and time-varying moves have none. "
                "Use a DirichletChain, or serial_correlation=False."
            )
        if isinstance(self.P, Constant):
            _check_irreducible(self.P.data)
        if self.allowed is not None and not reaches(self.allowed).all():
            raise ValueError(
                f"{likelihood} needs a stationary law to centre its regime means, but allowed "
                "keeps some regimes from leading to others. Use serial_correlation=False."
            )
        return pt.specify_shape(ops.stationary(self.P), self.n_states)

    def _read_init(self, init: Any) -> Tensor:
        if self.is_stationary:
            return ops.stationary(self.P if self.P.ndim == 2 else self.P[..., 0, :, :])
        if isinstance(init, str):
            if init != "uniform":
                raise ValueError(f'init must be a vector, "stationary" or "uniform", not {init!r}.')
            return pt.constant(np.full(self.n_states, 1 / self.n_states))
        init = as_float_tensor(init, "init")
        if init.ndim == 0 or shape_of(init)[-1] not in (None, self.n_states):
            raise ValueError(
                f"init has shape {shape_of(init)}, but P has {self.n_states} regimes. "
                "Give one probability per regime."
            )
        return init

    def check_values(self, P: Floats | None, init: Floats | None) -> None:
        """Refuse values that are not probabilities, saying where."""
        if P is not None:
            check_probabilities(P, "P")
            if self.is_stationary:
                _check_irreducible(P if P.ndim == 2 else P[..., 0, :, :])
        if init is not None and not self.is_stationary:
            check_probabilities(init, "init")

    def dynamics(self) -> Dynamics:
        """Reduce the chain to the moving part of a trellis."""
        weights = self._by_edge(pt.atleast_Nd(self.P, n=3))
        return Dynamics(self.init, weights, dense_layout(self.n_states), self._is_valid())

    def _by_edge(self, P: Tensor) -> Tensor:
        lengths = [1 if one else n for one, n in zip(P.broadcastable, P.shape, strict=True)]
        return P.reshape((*lengths[:-2], self.n_states**2))

    @staticmethod
    def _holds_probabilities(x: Tensor) -> Tensor:
        return (x >= 0).all() & (abs(x.sum(-1) - 1) <= _TOLERANCE).all()

    def _is_valid(self) -> Tensor:
        given = [self.P] if self.is_stationary else [self.P, self.init]
        doubtful = [x for x in given if not _is_simplex_by_construction(x)]
        if self.block is not None:  # only a start can then be the user's own
            doubtful = [x for x in doubtful if x is self.init and self.allowed is not None]
        return pt.all([self._holds_probabilities(x) for x in doubtful]) if doubtful else ALWAYS


def as_chain(chain: Any) -> Chain:
    """Accept a bare transition matrix where a chain is asked for."""
    return chain if isinstance(chain, Chain) else Chain(chain)


def by_regime(x: Any) -> Any:
    """Order labelled values whose every axis runs over the regimes.

    Numbers are the regimes' own. Names follow a model coordinate, or else the first axis.
    """
    x = _in_model_order(x)
    if not isinstance(x, pd.Series | pd.DataFrame):
        return x
    x = in_order_of(range(len(x)), x)
    return in_order_of(x.index, x)


def _in_model_order(x: Any) -> Any:
    """Put values that are labelled by the names in a model coordinate in its order."""
    model = pm.Model.get_context(error_if_none=False)
    x = as_labelled(x)
    if model is not None and isinstance(x, pd.Series | pd.DataFrame):
        for names in (y for y in model.coords.values() if y and isinstance(y[0], str)):
            x = in_order_of(names, x)
    return x


def as_float_tensor(x: Any, argument: str) -> Tensor:
    """Convert an array, labelled values, a tensor or nested lists of either."""
    x = _in_model_order(x)
    try:
        if not isinstance(x, Variable) and not _holds_tensors(x):
            return pt.constant(np.array(x, dtype=np.float64))
        return (x if isinstance(x, Variable) else pt.stacklists(x)).astype("float64")
    except (TypeError, ValueError) as error:
        message = f"{argument} must be a rectangular array of numbers or a tensor: {error}"
        raise ValueError(message) from error


def _holds_tensors(x: Any) -> bool:
    return any(map(_holds_tensors, x)) if isinstance(x, list | tuple) else isinstance(x, Variable)


def _is_simplex_by_construction(x: Tensor) -> bool:
    return isinstance(x, Constant) or (x.owner is not None and isinstance(x.owner.op, pm.Dirichlet))


def _count_regimes(P: Tensor) -> int:
    shape = shape_of(P)
    if P.ndim < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(
            f"P has shape {shape}, but a transition matrix is square: (K, K), or (T, K, K) "
            "if it changes over time."
        )
    if shape[-1] is None:
        raise ValueError("The size of P is unknown. State it with pt.specify_shape(P, (K, K)).")
    if shape[-1] > MAX_REGIMES:
        raise ValueError(f"P has {shape[-1]} regimes; the limit is {MAX_REGIMES}.")
    return shape[-1]


def check_probabilities(values: Floats, argument: str) -> None:
    """Refuse rows that are not probabilities, saying where."""
    bad = np.argwhere(~(values >= 0) | np.isinf(values))
    if bad.size:
        raise ValueError(
            f"{argument}{bad[0].tolist()} is {values[tuple(bad[0])]}, but probabilities must be "
            "finite and not negative."
        )
    totals = values.sum(-1)
    bad = np.argwhere(np.atleast_1d(abs(totals - 1) > _TOLERANCE))
    if bad.size:
        row = bad[0][: totals.ndim]
        name = f"Row {', '.join(map(str, row))} of {argument}" if row.size else argument
        is_transposed = argument == "P" and np.allclose(values.sum(-2), 1)
        fix = "Its columns do: transpose it." if is_transposed else "Divide it by its sum."
        raise ValueError(f"{name} sums to {totals[tuple(row)]:.7g}, but must sum to 1. {fix}")


def reaches(moves: Any) -> Bools:
    """Tell which regimes lead to which, in any number of the moves that are above zero."""
    n_states = moves.shape[-1]
    found = (moves > 0) | np.eye(n_states, dtype=bool)
    for _ in range(n_states.bit_length()):
        found = found @ found
    return np.asarray(found)


def _check_irreducible(P: Floats) -> None:
    for *_, source, target in np.argwhere(~reaches(P))[:1]:
        raise ValueError(
            f"P is reducible: regime {source} never leads to regime {target}, so a stationary "
            "start would rule regimes out. Say where the chain starts with Chain(P, init=...)."
        )
