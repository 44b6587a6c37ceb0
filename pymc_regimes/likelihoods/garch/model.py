"""Switching GARCH in the form of Haas, Mittnik and Paolella (2004)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_regimes._graph import shape_of
from pymc_regimes._typing import Floats, Tensor
from pymc_regimes.blocks.builder import Sampler
from pymc_regimes.blocks.contract import Block, Kernels, Observed, Values
from pymc_regimes.blocks.likelihood import LikelihoodBuilder, read_prior
from pymc_regimes.blocks.priors import floats
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.distributions.chain import as_float_tensor
from pymc_regimes.distributions.recording import recorded
from pymc_regimes.inputs import require_choice
from pymc_regimes.likelihoods.garch.emission import GARCH, RECURSION
from pymc_regimes.likelihoods.garch.given import check_given, is_fixed, numbers_of
from pymc_regimes.likelihoods.garch.prior import (
    PARTS,
    GARCHPrior,
    complete,
    free_parts,
    normal_laws,
    recursion_of,
)

_INITIAL_NU = 8.0
_SHARED = ("standard_mu", "excess_nu")


@dataclass(frozen=True, eq=False)
class GARCHBlock(Block):
    """Its variables are ``unbounded``, regime by part; ``standard_mu``; and ``excess_nu``.

    Attributes
    ----------
    given : the parameters that are not its own; NaN for those that are not plain numbers
    treats_regimes_alike : whether nothing given tells the regimes apart
    """

    prior: Any
    given: dict[str, Floats]
    treats_regimes_alike: bool

    @property
    def fingerprint(self) -> str:
        units = [] if "mu" in self.given else ["center", "scale"]
        units += [] if "omega" in self.given else ["floor", "scale"]
        numbers = [f"{name}={getattr(self.prior, name):.6g}" for name in sorted(set(units))]
        return " ".join([*numbers, "given", *sorted(self.given)])

    @property
    def is_exchangeable(self) -> bool:
        return self.treats_regimes_alike

    @property
    def features(self) -> list[str]:
        return ["mean", "log sigma", "beta", "feedback"]

    @property
    def orders(self) -> list[str]:
        return ["sigma"]

    @property
    def work(self) -> int:
        return 6

    def kernels(self) -> Kernels:
        from pymc_regimes.likelihoods.garch import update

        return Kernels.of(update, "describe")

    def quantities(self, draws: Values) -> Values:
        if "unbounded" not in draws:
            return {"nu": 2 + draws["excess_nu"][:, None]} if "excess_nu" in draws else {}
        found = recursion_of(draws["unbounded"], self.given, self.prior, np.exp)
        found["persistence"] = found["alpha"] + found["gamma"] / 2 + found["beta"]
        if "excess_nu" in draws:
            found["nu"] = 2 + draws["excess_nu"][:, None]
        names = (x for x in (*RECURSION, "persistence", "nu") if x in found and x not in self.given)
        return {x: np.atleast_2d(found[x]) for x in names if not np.isnan(found[x]).any()}

    def fields(self, model: pm.Model, series: list[Observed], values: Values) -> dict[str, Any]:
        prior, size, parts = self.prior, len(values["unbounded"]), free_parts(self.given)
        means, sds = normal_laws(prior, parts)
        given = [np.broadcast_to(self.given.get(x, 0.0), size) for x in (*RECURSION, "nu")]
        return {
            "given": np.column_stack(given),
            "columns": np.array([parts.index(x) if x in parts else -1 for x in PARTS], np.int64),
            "fixed_leverage": float("alpha" in self.given),
            "means": means,
            "sds": sds,
            "nu_prior": np.array(prior.nu),
            "center": float(self.given.get("mu", prior.center)),
            "scale": float(prior.scale),
            "floor": float(prior.floor),
            **{x: values[x].reshape(1) if x in values else np.empty(0) for x in _SHARED},
            **_describe_series(series[0]),
        }


def _describe_series(series: Observed) -> dict[str, Any]:
    """Give each series' first return, and the span of the others among all series end to end."""
    observed = series.observed.reshape(series.y.shape)
    rows, is_seen = np.arange(len(observed)), ~np.isnan(observed)
    firsts, seen = is_seen.argmax(1), observed[is_seen]
    spans = np.column_stack([firsts + 1, series.lengths]) + series.y.shape[1] * rows[:, None]
    return {
        "firsts": observed[rows, firsts],
        "spans": spans.astype(np.int64),
        "variance": float(seen.var()) if seen.size else 0.0,
        "room": np.ones((7, observed.size)),
    }


def _add_priors(
    builder: LikelihoodBuilder, given: dict[str, Tensor], prior: Any, is_student: bool
) -> dict[str, Tensor]:
    """Add the parameters that are not given."""
    found = {}
    if "mu" not in given:
        center, scale = floats(prior.center, prior.scale)
        standard = builder.free("standard_mu", Prior("Normal", 0, 1), 0.0)
        found["mu"] = builder.derived("mu", center + scale * standard, None)
    if parts := free_parts(given):
        size, (means, sds) = builder.size, normal_laws(prior, parts)
        ranks = (np.arange(size) - (size - 1) / 2) / size
        start = means + 2 * np.outer(ranks, np.arange(len(parts)) == 0)
        dims = builder.dim, builder.coordinate("part", parts)
        law = Prior("Normal", means, sds, shape=start.shape)
        recursion = recursion_of(builder.free("unbounded", law, start, dims), given, prior, pt.exp)
        for name in (x for x in RECURSION if x not in given):
            own = recursion[name]
            found[name] = builder.derived(name, own, builder.dim if own.ndim == 1 else None)
    if is_student and "nu" not in given:
        excess = builder.free("excess_nu", Prior("Gamma", *prior.nu), _INITIAL_NU - 2)
        found["nu"] = builder.derived("nu", 2 + excess, None)
    return found


def _is_alike(name: str, x: Tensor) -> bool:
    """Tell whether a given parameter is the same in all regimes."""
    if name == "mu" or shape_of(x)[-1:] in ((), (1,)):
        return True
    return isinstance(x, Constant) and not np.ptp(x.data, axis=-1).any()


@recorded
def SwitchingGARCH(
    name: str,
    chain: Any,
    *,
    mu: Any = None,
    omega: Any = None,
    alpha: Any = None,
    beta: Any = None,
    gamma: Any = None,
    nu: Any = None,
    asymmetric: bool = False,
    tails: Literal["normal", "student"] = "normal",
    prior: GARCHPrior | None = None,
    observed: Any,
    known: Any = None,
    dims: Any = None,
    sampler: Sampler = "gibbs",
) -> Tensor:
    r"""Add a series of returns whose regimes each run a GARCH(1, 1) recursion on it.

    With :math:`e_t = y_t - \mu`, the variance of :math:`e_t` in regime :math:`k` is

    .. math::

        h_{t,k} = \omega_k + (\alpha_k + \gamma_k [e_{t-1} < 0]) e_{t-1}^2 + \beta_k h_{t-1,k}.

    Each recursion starts at its long-run variance, and the first return has no likelihood term.
    At a gap :math:`h_{t,k}` stands in for :math:`e_t^2`, which is an approximation.

    A parameter that is left out gets a prior, and is added as ``{name}_omega`` and so on.
    Exchangeable regimes are numbered by increasing variance, averaged over the sample.

    Parameters
    ----------
    name : str
    chain : Chain, or a transition matrix
    mu : number, array or tensor, optional
        Common to the regimes; it broadcasts to ``(series, time)``.
    omega, alpha, beta, gamma, nu : number, array or tensor, optional
        Shared, or one per regime; they broadcast to ``(series, time, regime)``. If any is a
        PyMC variable, or varies by series or time, NUTS samples those that are left out.
    asymmetric : bool
        Whether falls raise the variance more than rises do. Giving ``gamma`` implies it.
    tails : {"normal", "student"}
        Student's law is scaled to a variance of one. Giving ``nu`` implies it; left out, ``nu``
        is the same in all regimes.
    prior : GARCHPrior, optional

    Examples
    --------
    >>> with pm.Model():
    ...     P, returns = [[0.99, 0.01], [0.05, 0.95]], [0.3, -0.5, -4.0, 3.5, 0.2]
    ...     y = pr.SwitchingGARCH(
    ...         "y", P, mu=0, omega=[0.05, 1.0], alpha=0.1, beta=0.8, observed=returns
    ...     )
    ...     pr.viterbi().values.tolist()
    [1, 1, 1, 1, 1]
    """
    builder = LikelihoodBuilder(name, chain, sampler, observed)
    require_choice("tails", tails, ("normal", "student"))
    require_choice("asymmetric", asymmetric, (False, True))
    gamma = 0.0 if gamma is None and not asymmetric else gamma
    arguments = {"mu": mu, "omega": omega, "alpha": alpha, "gamma": gamma, "beta": beta, "nu": nu}
    given = {role: as_float_tensor(x, role) for role, x in arguments.items() if x is not None}
    check_given(given, builder.size, builder.data)
    if not (free_parts(given) and all(is_fixed(*item) for item in given.items())):
        if builder.chain.has_unknown_count:
            raise ValueError(
                "An unknown number of regimes needs the default prior for some of omega, alpha and "
                "beta, and a plain number for each parameter that is given."
            )
        builder.wants_gibbs = False

    prior = read_prior(prior, GARCHPrior)
    if builder.wants_gibbs or not {"mu", "omega"} <= given.keys():
        prior = complete(prior, builder.data)
    emission = GARCH(is_student=tails == "student" or nu is not None)
    own = _add_priors(builder, given, prior, emission.is_student)
    is_alike = all(_is_alike(*item) for item in given.items())
    block = GARCHBlock(*builder.fields, prior, numbers_of(given), is_alike)
    inputs = [(given | own)[role] for role in arguments if role in given | own]
    first = pt.constant(builder.data.values[..., :1])
    return builder.finish(emission, [first, *inputs], block, known=known, dims=dims)
