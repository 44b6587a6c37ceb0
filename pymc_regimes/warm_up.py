"""Compile ahead of the first fit, as for an image or a server.

It fits a small model of each family and asks for the usual results, which leaves their code in
numba's and PyTensor's caches. Run it as the user who will fit models.
"""

import argparse
import logging
import warnings
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import pymc as pm

import pymc_regimes as pr

_DATA = pr.datasets.load("fedfunds")[100:160]
_Y, _X = _DATA["fedfunds"], _DATA[["output_gap", "inflation"]]


def _chain(n_regimes: int) -> pr.DirichletChain:
    return pr.DirichletChain("regime", n_regimes)


def _glm(family: str, observed: Any) -> Callable[[int], Any]:
    return lambda n: pr.SwitchingGLM("y", _chain(n), family=family, observed=observed)


#: Each adds a model with so many regimes.
_FAMILIES: dict[str, Callable[[int], Any]] = {
    "normal": lambda n: pr.SwitchingNormal("y", _chain(n), observed=_Y),
    "how-many": lambda n: pr.SwitchingNormal(
        "y", pr.DirichletChain("regime", max_states=5), observed=_Y
    ),
    "breaks": lambda n: pr.SwitchingNormal("y", pr.BreakChain("regime", n - 1), observed=_Y),
    "regression": lambda n: pr.SwitchingRegression("y", _chain(n), _X, lags=1, observed=_Y),
    "logit": lambda n: pr.SwitchingNormal("y", pr.LogitChain("regime", _X, n), observed=_Y),
    "mixture": lambda n: pr.SwitchingMixture("y", _chain(n), 2, observed=_Y),
    "quantile": lambda n: pr.SwitchingQuantile("y", _chain(n), 0.5, observed=_Y),
    "poisson": lambda n: pr.SwitchingPoisson("y", _chain(n), observed=_Y.round()),
    "categorical": lambda n: pr.SwitchingCategorical("y", _chain(n), observed=_Y // 5),
    "var": lambda n: pr.SwitchingVAR("y", _chain(n), observed=_X),
    "garch": lambda n: pr.SwitchingGARCH("y", _chain(n), observed=_Y.diff()[1:]),
    "factor": lambda n: pr.SwitchingFactor("y", _chain(n), observed=_DATA.diff()[1:]),
    "visits": lambda n: pr.SwitchingNormal("y", pr.ContinuousChain("regime", n), observed=_Y),
    "lognormal": _glm("lognormal", _Y),
    "gamma": _glm("gamma", _Y),
    "beta": _glm("beta", _Y / 100),
    "binomial": _glm("binomial", _Y.gt(_Y.median())),
    "ordinal": _glm("ordinal", _Y // 5),
    "von-mises": _glm("von_mises", _Y / 10),
}
_SEGMENTATION = "find-breaks"


def _exercise(family: str, n_regimes: int) -> None:
    if family == _SEGMENTATION:
        pr.find_breaks(_Y)
        pr.find_breaks(abs(_Y).round(), family="negative_binomial")
        return
    with pm.Model():
        _FAMILIES[family](n_regimes)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        fit = pm.sample(100, tune=100, chains=1, random_seed=0, **quiet)
        pr.state_probabilities(fit)
        pr.viterbi(fit)
        pr.changepoints(fit, progressbar=False).summary()
        pr.one_step_forecasts(fit).summary()


def main(arguments: Sequence[str] | None = None) -> None:
    """Warm up the families named on the command line, or all."""
    families = [*_FAMILIES, _SEGMENTATION]
    parser = argparse.ArgumentParser("python -m pymc_regimes.warm_up", description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(families)}; by default all")
    parser.add_argument(
        "--regimes", nargs="+", type=int, default=[2, 3], help="some code is made for each count"
    )
    chosen = parser.parse_args(arguments)
    if unknown := set(chosen.families) - set(families):
        parser.error(f"{', '.join(sorted(unknown))}: choose among {', '.join(families)}")
    if min(chosen.regimes) < 2:
        parser.error("--regimes takes counts of 2 or more")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for family in chosen.families or families:
        start = perf_counter()
        for n_regimes in chosen.regimes:
            with warnings.catch_warnings(action="ignore"):  # the fits are short, and thrown away
                _exercise(family, n_regimes)
        print(f"{family}: {perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
