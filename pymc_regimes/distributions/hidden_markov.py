"""Hidden Markov models with any PyMC emission."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable

from pymc_regimes._graph import is_distribution, shape_of
from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.assembly import make_dist, register
from pymc_regimes.distributions.chain import Chain, as_chain
from pymc_regimes.distributions.emission import Emission, LinearForm, steps_from
from pymc_regimes.distributions.inflated import InflatedRV, inflated
from pymc_regimes.distributions.process import RegimeRV, series_shape
from pymc_regimes.distributions.streams import Streams
from pymc_regimes.trellis import Layout


@dataclass(frozen=True)
class Independent(Emission):
    """Observations that depend on the present regime alone; the inputs are their laws."""

    is_stacked: bool  # one law with an axis of regimes, rather than one law for each
    event_ndim: int = 0
    title: str = "HiddenMarkov"

    def fingerprint(self, inputs: Sequence[Tensor]) -> str:
        ops = [law.owner.op for law in inputs]
        return " ".join(op.name if isinstance(op, RandomVariable) else "other" for op in ops)

    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, tuple[Tensor, int]]:
        if self.is_stacked:
            return {"emission": (inputs[0], self.event_ndim)}
        axis = -1 - self.event_ndim
        return {
            f"emission[{i}]": (pt.expand_dims(law, axis), self.event_ndim)
            for i, law in enumerate(inputs)
        }

    def map_series(self, inputs: Sequence[Tensor], function: Callable[[Tensor], Tensor]) -> list:
        return [_map_leading_axis(law, function) for law in inputs]

    def from_step(self, inputs: Sequence[Tensor], start: int) -> list | None:
        laws = [_law_from(law, start, int(self.is_stacked)) for law in inputs]
        return None if None in laws else laws

    def resumed(self, inputs: Sequence[Tensor], carried: Tensor | None) -> tuple[Emission, list]:
        if not self.event_ndim:
            return self, list(inputs)
        is_normal = all(isinstance(law.owner.op, pm.MvNormal) for law in inputs)
        kind = _PartlySeenNormals if is_normal else _WholeRows
        return kind(self.is_stacked, self.event_ndim, self.title), list(inputs)

    def linear_form(self, inputs: Sequence[Tensor]) -> LinearForm | None:
        if not all(isinstance(law.owner.op, pm.MvNormal) for law in inputs):
            return None
        means, covs = zip(*(law.owner.op.dist_params(law.owner) for law in inputs), strict=True)
        mean, cov = means[0], covs[0]
        if not self.is_stacked:
            mean, cov = (pt.stack(pt.broadcast_arrays(*x), -n) for x, n in ((means, 2), (covs, 3)))
        size = shape_of(cov)[-1]
        cov = pt.specify_shape(cov, (None,) * (cov.ndim - 1) + (size,))
        return LinearForm.of_autoregression(mean, pt.zeros((size, 0)), cov, pt.zeros(size))

    def event_shape(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return (inputs[0].shape[-1],) if self.event_ndim else ()

    def dtype(self, inputs: Sequence[Tensor]) -> str:
        return str(np.result_type(*(law.dtype for law in inputs)))

    def resize(self, inputs: Sequence[Tensor], shape: Sequence[Tensor], n_regimes: int) -> list:
        size = (*shape, n_regimes) if self.is_stacked else tuple(shape)
        return [change_dist_size(law, size) for law in inputs]

    def laws(self, inputs: Sequence[Tensor], value: Tensor, layout: Layout) -> list[Tensor]:
        return self.resize(inputs, series_shape(value, self), layout.n_regimes)

    def tabulate(
        self, function: Any, inputs: Any, value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        table = super().tabulate(function, inputs, value, layout)
        if layout.n_states == layout.n_regimes:
            return table
        return table.take(layout.regimes, axis=value.ndim - self.event_ndim)

    def fill_gaps(self, value: Tensor) -> Tensor:
        if not value.dtype.startswith("float"):
            return value
        is_complete = ~pt.isnan(value).any(
            axis=tuple(range(value.ndim - self.event_ndim, value.ndim))
        )
        return pt.switch(pt.isnan(value), _first(value, is_complete), value)

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        if self.event_ndim and isinstance(value, Constant) and _has_partial_rows(value.data):
            return self._marginal_normal_densities(inputs, value, layout)
        has_one_support = len({type(law.owner.op) for law in inputs}) == 1
        return self.tabulate(_logp if has_one_support else _guarded_logp, inputs, value, layout)

    def _marginal_normal_densities(self, inputs: Any, value: Tensor, layout: Layout) -> Tensor:
        """Sum single missing variables out of a multivariate normal."""
        if not all(isinstance(law.owner.op, pm.MvNormal) for law in inputs):
            is_missing = np.isnan(value.data)
            *series, row = np.argwhere(is_missing.any(-1) & ~is_missing.all(-1))[0].tolist()
            raise ValueError(
                f"observed is only partly missing at row {row}"
                f"{f' of series {series}' if series else ''}. Single variables can be summed "
                "out of pm.MvNormal only; make the whole row NaN."
            )
        is_seen = ~pt.isnan(value)
        is_seen = is_seen[..., None, :] if self.is_stacked else is_seen

        def marginal(law: Tensor, filled: Tensor) -> Tensor:
            # Unseen variables become independent standard normals at zero, then are divided out.
            mean, cov = law.owner.op.dist_params(law.owner)
            identity = pt.eye(is_seen.shape[-1])
            cov = pt.switch(is_seen[..., None] & is_seen[..., None, :], cov, identity)
            deviation = pt.switch(is_seen, filled - mean, 0.0)
            logp = pm.logp(pm.MvNormal.dist(pt.zeros_like(deviation), cov), deviation)
            return logp + 0.5 * np.log(2 * np.pi) * (~is_seen).sum(-1)

        return self.tabulate(marginal, inputs, value, layout)

    def simulate(
        self, inputs: Sequence[Tensor], regimes: Tensor, given: Tensor | None, noise: Tensor
    ) -> Tensor:
        axis = regimes.ndim
        by_regime = inputs[0] if self.is_stacked else pt.stack(inputs, axis)
        chosen = pt.shape_padright(regimes, 1 + self.event_ndim)
        draws = pt.take_along_axis(by_regime, chosen, axis).squeeze(axis)
        return draws if given is None else pt.switch(pt.isnan(given), draws, given)


class _PartlySeenNormals(Independent):
    """Multivariate normals, of which any row may lack some variables."""

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        return self._marginal_normal_densities(inputs, value, layout)


class _WholeRows(Independent):
    """Other laws of vectors, under which a row that lacks some variables has no density."""

    def log_densities(
        self, inputs: Sequence[Tensor], value: Tensor, layout: Layout, history: Any = None
    ) -> Tensor:
        table = super().log_densities(inputs, value, layout)
        return pt.switch(pt.isnan(value).any(-1, keepdims=True), np.nan, table)


def _map_leading_axis(law: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Rebuild a law with a function applied to the parameters that span its first axis."""
    op, n_axes = law.owner.op, law.ndim - law.owner.op.ndim_supp
    is_plain = isinstance(op, RandomVariable)
    old = list(op.dist_params(law.owner) if is_plain else law.owner.inputs)
    new = []
    for x, n_own in zip(old, op.ndims_params if is_plain else [0] * len(old), strict=True):
        if not is_plain and is_distribution(x) and x.name is None and hasattr(x, "ndim"):
            x = _map_leading_axis(x, function)
        elif getattr(x, "ndim", -1) >= n_axes + n_own:
            x = function(x)
        new.append(x)
    if all(a is b for a, b in zip(old, new, strict=True)):
        return law
    if not is_plain:
        raise ValueError(
            "The parameters of this emission vary by series, and cannot be picked out for some of "
            "them. Give observed every fitted series, with NaN for those that have no new data."
        )
    return op.make_node(law.owner.inputs[0], None, *new).outputs[1]


def _law_from(law: Tensor, start: int, n_later_axes: int) -> Tensor | None:
    """Rebuild a law, with no size, for the steps from ``start``; None if its kind is not known."""
    op, node = law.owner.op, law.owner
    if isinstance(op, RandomVariable):
        pairs = zip(op.dist_params(node), op.ndims_params, strict=True)
        parameters = [steps_from(x, start, n_later_axes + n_own) for x, n_own in pairs]
        return op.make_node(node.inputs[0], None, *parameters).outputs[1]
    if isinstance(op, InflatedRV):
        inner = _law_from(node.inputs[1], start, n_later_axes)
        chance = steps_from(node.inputs[2], start, n_later_axes)
        return None if inner is None else inflated(inner, chance, op.point)
    if type(op) is pm.Mixture.rv_type:
        _, shares, *members = node.inputs
        is_stacked = len(members) == 1
        members = [_law_from(x, start, n_later_axes + is_stacked) for x in members]
        if None in members:
            return None
        shares = steps_from(shares, start, n_later_axes + 1)
        return pm.Mixture.dist(shares, members[0] if is_stacked else members)
    return None


def _has_partial_rows(values: np.ndarray) -> bool:
    is_missing = np.isnan(values)
    return bool((is_missing.any(-1) & ~is_missing.all(-1)).any())


def _first(value: Tensor, is_usable: Tensor) -> Tensor:
    """Take the first usable observation: a stand-in that is known to lie in the support."""
    rows = value.reshape((-1, *tuple(value.shape)[is_usable.ndim :]))
    return pt.switch(is_usable.any(), rows[is_usable.argmax()], np.array(0.5).astype(value.dtype))


def _logp(law: Tensor, value: Tensor) -> Tensor:
    if law.dtype.startswith("float") or not value.dtype.startswith("float"):
        return pm.logp(law, value)
    counts = value.astype(law.dtype)
    is_whole = pt.eq(counts, value).all(
        axis=tuple(range(law.ndim)[law.ndim - law.owner.op.ndim_supp :])
    )
    return pt.switch(is_whole, pm.logp(law, counts), -np.inf)


def _guarded_logp(law: Tensor, value: Tensor) -> Tensor:
    """Keep a value that only other regimes can emit from making the gradient NaN."""
    is_outside = pt.isneginf(_logp(law, value))
    is_swapped = pt.shape_padright(is_outside, law.owner.op.ndim_supp)
    safe = pt.switch(is_swapped, _first(value, ~is_outside), value)
    return pt.switch(is_outside, -np.inf, _logp(law, safe))


def read_emission(emission: Any, chain: Chain, title: str) -> tuple[Emission, list[Tensor]]:
    """Check an emission given as for ``pm.Mixture``, or a dict of those."""
    chain.require_fixed_count(title)
    if not isinstance(emission, Mapping):
        return _read_laws(emission, chain, title, "emission")
    if not emission:
        raise ValueError("emission is an empty dict. Give a distribution for each stream.")
    read = {
        name: _read_laws(x, chain, title, f"emission[{name!r}]") for name, x in emission.items()
    }
    for name in (name for name, (own, _) in read.items() if own.event_ndim):
        raise ValueError(
            f"emission[{name!r}] is a law of vectors, but a stream is one column. Give each of its "
            "variables a stream, or use that law by itself."
        )
    streams = tuple((name, own, len(laws)) for name, (own, laws) in read.items())
    return Streams(streams, title), [law for _, laws in read.values() for law in laws]


def _read_laws(
    emission: Any, chain: Chain, title: str, argument: str
) -> tuple[Independent, list[Tensor]]:
    is_stacked = not isinstance(emission, list | tuple)
    laws = [emission] if is_stacked else list(emission)
    for law in laws:
        if not is_distribution(law):
            raise TypeError(
                f"{argument} must be made with .dist(), such as pm.Normal.dist(mu, sigma), or be "
                f"a list of those with one per regime; got {type(law).__name__}."
            )
        check_dist_not_registered(law)
    if not is_stacked and len(laws) != chain.n_states:
        raise ValueError(
            f"{argument} lists {len(laws)} distributions, but the chain has {chain.n_states} "
            "regimes."
        )
    event_ndim, *others = {law.owner.op.ndim_supp for law in laws}
    if others or event_ndim > 1:
        raise ValueError(f"{argument} must be scalar in every regime, or a vector in every regime.")
    batch_shape = shape_of(laws[0])[: laws[0].ndim - event_ndim]
    if is_stacked and chain.n_states > 1 and batch_shape[-1:] in ((), (1,)):
        raise ValueError(
            f"{argument} has batch shape {batch_shape}, with no axis for the {chain.n_states} "
            "regimes. Give a parameter one value per regime, along its last axis."
        )
    return Independent(is_stacked, event_ndim, title), laws


class HiddenMarkov(pm.Distribution):
    """A series whose distribution switches with a hidden Markov chain.

    The regimes are summed out, so the density is normalised and NUTS applies.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    emission : distribution, list of distributions, or dict of either
        As ``comp_dists`` of ``pm.Mixture``: one ``.dist()`` whose last batch axis is the
        regime, or a list with one per regime. Parameters may vary over series and time, and
        broadcast to ``(series, time, regime)``.

        A dict holds streams that share the path and are independent given it. They are matched
        to the columns of ``observed`` by name, and each has its own gaps.

    Examples
    --------
    >>> counts = pr.datasets.load("coal_disasters")["disasters"]
    >>> with pm.Model() as model:
    ...     P = pm.Dirichlet("P", a=[[20, 1], [1, 20]])
    ...     rate = pm.Gamma("rate", alpha=[4, 12], beta=4)
    ...     y = pr.HiddenMarkov("y", P, pm.Poisson.dist(rate), observed=counts)
    >>> y.type.shape
    (112,)

    >>> track = pd.DataFrame({"step": [0.1, 0.2, np.nan, 2.5], "angle": [np.nan, 2.9, 0.1, -0.2]})
    >>> streams = {"step": pm.Gamma.dist(2, [10, 1]), "angle": pm.VonMises.dist([3, 0], [1, 5])}
    >>> with pm.Model():
    ...     y = pr.HiddenMarkov("y", [[0.8, 0.2], [0.2, 0.8]], streams, observed=track)
    ...     pr.viterbi().values.tolist()
    [0, 0, 1, 1]
    """

    rv_type = RegimeRV

    def __new__(
        cls,
        name: str,
        chain: Any,
        emission: Any,
        *,
        observed: Any = None,
        known: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        chain = as_chain(chain)
        law, inputs = read_emission(emission, chain, cls.__name__)
        return register(name, chain, law, inputs, observed=observed, known=known, **kwargs)

    @classmethod
    def dist(cls, chain: Any, emission: Any, *, shape: Any = None, size: Any = None) -> Tensor:
        """Make an unnamed series; ``shape`` is ``(series, time)``, and ``size`` its series."""
        chain = as_chain(chain)
        return make_dist(chain, *read_emission(emission, chain, cls.__name__), shape, size)
