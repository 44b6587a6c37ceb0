"""Undoing label switching after the fit."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import scipy

from pymc_regimes._compat import from_groups, get_group, group_names
from pymc_regimes._graph import Evaluator, parents
from pymc_regimes._typing import Floats, InferenceData, Ints
from pymc_regimes.distributions.process import Process, RegimeRV
from pymc_regimes.posterior.draws import Draws, get_posterior
from pymc_regimes.posterior.regime_fit import Fit

_MAX_CELLS = 2 * 10**7  # probabilities kept in memory; longer series are thinned in time
_MAX_GUESSES = 4096
Axes = dict[str, tuple[int, ...]]


def _probabilities(fit: Fit, point: Mapping[str, Any]) -> Floats:
    return np.concatenate([fit.by_regime(trellis.smooth()) for trellis in fit.trellises(point)])


def align(probabilities: Floats) -> Ints:
    """Number each draw's regimes to agree with the mean (Stephens, 2000): (draw, regime)."""
    # Starting from the most decisive draw avoids the tie that evenly switched draws would give.
    reference = probabilities[(probabilities**2).sum((1, 2)).argmax()]
    orders = np.zeros((len(probabilities), reference.shape[1]), dtype=np.int64)
    for _ in range(50):
        agreement = np.log(reference + 1e-6).T @ probabilities
        previous = orders
        orders = np.array(
            [scipy.optimize.linear_sum_assignment(x, maximize=True)[1] for x in agreement]
        )
        if (orders == previous).all():
            break
        reference = np.take_along_axis(probabilities, orders[:, None], 2).mean(0)
    # Of the equivalent answers, choose the one that changes the fewest labels.
    votes = (orders[:, None] == np.arange(orders.shape[1])[:, None]).sum(0)
    return orders[:, scipy.optimize.linear_sum_assignment(votes, maximize=True)[1]]


class _Renumbering:
    """Permutes the free variables: blocks know how, and for the others it is found by trial."""

    def __init__(self, fits: list[Fit], draws: Draws, given: Mapping[str, Any] | None) -> None:
        self.fits, self.size = fits, fits[0].layout.n_regimes
        found = (block for fit in fits for block in fit.process.structure.blocks)
        point = draws.point(0)
        self.blocks = [
            x for x in dict.fromkeys(found) if x and point.keys() >= set(x.variables.values())
        ]
        in_blocks = {name for block in self.blocks for name in block.variables.values()}
        if given is not None:
            self.axes: Axes = {
                name: tuple(np.atleast_1d(axes).tolist()) for name, axes in given.items()
            }
            guesses = [self.axes]
        else:
            used = {x.name for fit in fits for x in parents(fit.model, fit.process.tensors)}
            guesses = self._guesses({k: v for k, v in point.items() if k in used - in_blocks})
        for guess in guesses:
            self.axes = guess
            if self._is_symmetry(point):
                if given is None:
                    self.axes |= self._hyperparameter_axes(draws, in_blocks | used)
                return
        raise ValueError(
            "No permutation of the variables renumbers these regimes, so they are not exchangeable "
            "and their labels cannot have switched. If some variable was missed, give the axes "
            "of regimes, as in axes={'P': (0, 1), 'mu': 0}."
        )

    def _guesses(self, point: Mapping[str, np.ndarray]) -> list[Axes]:
        choices = []
        for value in point.values():
            axes = [axis for axis, length in enumerate(value.shape) if length == self.size]
            choices.append(
                [x for n in range(len(axes), -1, -1) for x in itertools.combinations(axes, n)]
            )
        combined = itertools.islice(itertools.product(*choices), _MAX_GUESSES)
        return [dict(zip(point, axes, strict=True)) for axes in combined]

    def _hyperparameter_axes(self, draws: Draws, settled: set[str]) -> Axes:
        """Permute the priors' own parameters where that keeps the priors' density."""
        model, point = self.fits[0].model, draws.point(0)
        others = {name: value for name, value in point.items() if name not in settled}
        if not any(self.size in value.shape for value in others.values()):
            return {}
        terms = [pm.logp(rv, rv).sum() for rv in model.free_RVs if parents(model, rv.owner.inputs)]
        density, own = Evaluator(model, terms), self.axes
        before, order = sum(density(point)), np.roll(np.arange(self.size), 1)

        def change(guess: Axes) -> float:
            self.axes = own | guess
            return float(abs(sum(density(self.apply(point, order))) - before))

        best = min(self._guesses(others)[::-1], key=lambda guess: round(change(guess), 8))
        self.axes = own
        return best

    def _is_symmetry(self, point: Mapping[str, np.ndarray]) -> bool:
        count = self.count(point)
        order = np.r_[np.roll(np.arange(count), 1), count : self.size]
        try:
            permuted = self.apply(point, order)
            for fit in self.fits:
                terms = [fit.trellises(x)[0].filter()[2] for x in (point, permuted)]
                expected = _probabilities(fit, point)[:, order[: fit.n_regimes]]
                if not (
                    np.allclose(terms[0], terms[1])
                    and np.allclose(_probabilities(fit, permuted), expected)
                ):
                    return False
        except (ValueError, IndexError):
            return False  # this guess made the parameters invalid
        return True

    def count(self, point: Mapping[str, np.ndarray]) -> int:
        """Give the number of regimes in use."""
        counts = [point[x.variables["n_states"]] for x in self.blocks if "n_states" in x.variables]
        return int(counts[0]) if counts else self.size

    def apply(self, point: Mapping[str, np.ndarray], order: Ints) -> dict[str, np.ndarray]:
        permuted = dict(point)
        for name, axes in self.axes.items():
            for axis in axes:
                permuted[name] = permuted[name].take(order, axis)
        for block in self.blocks:
            P = (
                self.fits[0].trellises(point)[0].weights.reshape(self.size, -1)
                if block.uses_chain
                else None
            )
            values = block.permute(
                {role: point[x] for role, x in block.variables.items()}, order, P
            )
            permuted |= {name: values[role] for role, name in block.variables.items()}
        return permuted


def relabel(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    axes: Mapping[str, int | Sequence[int]] | None = None,
) -> InferenceData:
    """Give the regimes the same numbers in every draw, judging by their probabilities.

    Every regime-indexed free variable is permuted, and deterministics are recomputed. The
    permutation is checked to leave the likelihood unchanged.

    Parameters
    ----------
    axes : dict, optional
        Which axes of your own free variables run over regimes, not counting chain and
        draw. By default they are found by trial.

    Returns
    -------
    DataTree or InferenceData
        A copy of the fit.

    Examples
    --------
    >>> import xarray as xr
    >>> switched = xr.Dataset({"mu": (("chain", "draw", "k"), [[[0, 5], [5.1, 0.1], [0.2, 5.2]]])})
    >>> with pm.Model():
    ...     emission = pm.Normal.dist(pm.Normal("mu", 0, 5, shape=2), 1)
    ...     y = pr.HiddenMarkov("y", [[0.9, 0.1], [0.1, 0.9]], emission, observed=[0, 0, 5, 5])
    ...     pr.relabel(switched).posterior["mu"].values[0, :, 0]
    array([0. , 0.1, 0.2])
    """
    fit = Fit(idata, model, var_name)
    model, chain_variables = fit.model, set(parents(fit.model, [fit.process.weights]))
    fits = [fit] + [
        Fit(idata, model, rv.name)
        for rv in model.observed_RVs
        if rv is not fit.rv
        and isinstance(rv.owner.op, RegimeRV)
        and chain_variables & set(parents(model, [Process.of(rv).weights]))
    ]
    posterior = get_posterior(idata).transpose("chain", "draw", ...)
    draws = Draws(idata, model, fit.rv, [rv for rv in model.free_RVs if rv.name in posterior], None)
    renumbering = _Renumbering(fits, draws, axes)

    stride = 1 + len(draws) * fit.data.labels.inside.sum() * fit.n_regimes // _MAX_CELLS
    probabilities = np.array(
        [_probabilities(fit, point)[::stride].copy() for point in draws.points()]
    )
    counts = np.array([renumbering.count(point) for point in draws.points()])
    orders = np.tile(np.arange(renumbering.size), (len(draws), 1))
    for count in np.unique(counts):
        orders[counts == count, :count] = align(probabilities[counts == count, :, :count])

    derived = [x for x in model.deterministics if x.name in posterior]
    derive = Evaluator(model, derived)
    arrays = {
        x: posterior[x].to_numpy().copy() for x in (*draws.point(0), *(x.name for x in derived))
    }
    for i in np.flatnonzero((np.diff(orders) < 0).any(1)).tolist():
        point = renumbering.apply(draws.point(i), orders[i])
        point |= {x.name: value for x, value in zip(derived, derive(point), strict=True)}
        for name, array in arrays.items():
            array[np.unravel_index(i, draws.shape)] = point[name][
                tuple(map(slice, array.shape[2:]))
            ]
    posterior = posterior.assign({name: posterior[name].copy(data=x) for name, x in arrays.items()})
    groups = {name: get_group(idata, name) for name in group_names(idata)}
    return from_groups(groups | {"posterior": posterior})
