"""Whether chains agree, and the warning that says they do not."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_regimes._typing import Floats
from pymc_regimes.inputs import users_level
from pymc_regimes.posterior.checking.efficiency import by_column

#: Shorter chains are not compared: noise alone would part them.
FEWEST_DRAWS = 50
_LIMIT, _LOOSEST_LIMIT = 1.025, 1.5
_NOISE, _DEFAULT_LENGTH = 40, 1000
_MOST_ENTRIES = 64  # of one variable, since ranking is the costly part


class ConvergenceWarning(UserWarning):
    """A result averages chains that disagree, so it may be wrong.

    Chains disagree if, once their regimes are numbered alike, a parameter has a rank-normalised
    R-hat above 1.025. Chains of under 1,000 draws are noisier, so their limit rises: to about
    1.07 at 500 draws, 1.19 at 200 and 1.39 at 100. A single chain, or chains of under 50 draws,
    are not judged. `summary` says more about a fit.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pr.ConvergenceWarning)  # stop rather than go on
    """


@dataclass(frozen=True)
class Agreement:
    """How well chains agree.

    Attributes
    ----------
    r_hat : each variable's largest, worst first; empty if nothing could be compared
    problem : what disagrees and what to try, or None
    """

    r_hat: dict[str, float]
    problem: str | None = None

    @property
    def verdict(self) -> str:
        """A few words; short chains may escape the warning and still not have converged."""
        if self.problem:
            return "NOT converged"
        return "Converged" if max(self.r_hat.values()) <= _LIMIT else "Too short to be sure"


def _suspects(draws: Floats) -> Floats:
    """Keep the entries that vary; of many, those whose half chains differ most in level or sd."""
    draws = draws.reshape(*draws.shape[:2], -1)
    with np.errstate(invalid="ignore"):
        entries = np.flatnonzero(draws.max((0, 1)) > draws.min((0, 1)))
        if len(entries) > _MOST_ENTRIES:
            halves = [x for chain in draws for x in np.array_split(chain, 2)]
            means, sds = np.array([(x.mean(0), x.std(0)) for x in halves])[..., entries].swapaxes(
                0, 1
            )
            gaps = (means.var(0) + sds.var(0)) / np.maximum(sds.mean(0) ** 2, 1e-300)
            entries = entries[np.argsort(gaps)[-_MOST_ENTRIES:]]
    return draws[..., entries].astype(np.float64)


def diagnostic(function: str, arrays: Mapping[str, np.ndarray]) -> dict[str, Floats]:
    """Apply one of ArviZ's diagnostics to the telling entries of (chain, draw, ...) arrays."""
    suspects = {name: x for name, array in arrays.items() if (x := _suspects(array)).size}
    if not suspects:
        return {}
    with np.errstate(all="ignore"):  # a chain may be constant
        found = by_column(function, np.concatenate(list(suspects.values()), -1))
    stops = np.cumsum([x.shape[-1] for x in suspects.values()])
    return dict(zip(suspects, np.split(found, stops[:-1]), strict=True))


def _r_hats(arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
    found = {name: np.fmax.reduce(x) for name, x in diagnostic("rhat", arrays).items()}
    # Chains stuck at values equally far from the median leave ArviZ's folded R-hat undefined.
    for name in [name for name, x in found.items() if np.isnan(x)]:
        found[name] = 1.0 if np.ptp(arrays[name], axis=1).any() else np.inf
    return {name: float(found[name]) for name in sorted(found, key=lambda name: -found[name])}


def can_be_judged(shape: tuple[int, int]) -> bool:
    """Tell whether there are chains enough, and long enough, to compare."""
    return shape[0] > 1 and shape[1] >= FEWEST_DRAWS


def judge(arrays: Mapping[str, np.ndarray]) -> Agreement:
    """Compare the chains of (chain, draw, ...) arrays."""
    n_chains, length = next(iter(arrays.values())).shape[:2] if arrays else (0, 0)
    if not can_be_judged((n_chains, length)):
        return Agreement({})
    # Among chains that do agree, R-hat's excess over one falls in proportion to their length.
    noise = _NOISE * max(1 / length - 1 / _DEFAULT_LENGTH, 0)
    r_hat, limit = _r_hats(arrays), min(_LIMIT + noise, _LOOSEST_LIMIT)
    worst = [f"{min(x, 99):.2f} for {name}" for name, x in r_hat.items() if x > limit]
    if not worst:
        return Agreement(r_hat)
    more = f" and {len(worst) - 3} more" if len(worst) > 3 else ""
    return Agreement(
        r_hat,
        f"The chains disagree: R-hat is {', '.join(worst[:3])}{more}, where 1.01 would be good. "
        "Results that average them may be wrong. Sample with more tune and draws; if they still "
        "disagree, try fewer regimes or firmer priors.",
    )


def warn_user(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the line that called into the package, however deep the call has gone."""
    warnings.warn(message, category, stacklevel=users_level())
