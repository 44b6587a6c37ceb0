"""Finding the package's families, and building a model of each from its signature alone.

A new family needs an entry here only for a required argument of a new name.
"""

import inspect
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm

import pymc_regimes as pr

N_ROWS = 80
TRUE_PATH = np.repeat([0, 1, 0, 1], N_ROWS // 4)
_DATES = pd.date_range("2000-01-01", periods=N_ROWS, freq="MS")
_RNG = np.random.default_rng(0)
PREDICTORS = pd.DataFrame(_RNG.normal(size=(N_ROWS, 2)), _DATES, ["price", "rain"])
EXPOSURE = pd.Series(_RNG.uniform(0.8, 1.2, N_ROWS), _DATES)
#: Raw columns with a factor, a formula on them, and the columns that it stands for.
RAW = PREDICTORS.assign(sky=np.resize(["dry", "wet", "fog", "wet", "dry"], N_ROWS))
FORMULA = partial(pr.formula, "sky + lag(price) + season(2)")
BY_HAND = pd.get_dummies(RAW["sky"], drop_first=True, dtype=float).assign(
    past=RAW["price"].shift(), odd=np.arange(N_ROWS) % 2
)
_NOISE = _RNG.normal(size=(N_ROWS, 2)) * (1 + TRUE_PATH[:, None] / 2)
_REALS = 6 * TRUE_PATH[:, None] + _NOISE + PREDICTORS.to_numpy() / 2
_WHOLES = pd.Series(_RNG.binomial(5, 0.15 + 0.7 * TRUE_PATH), _DATES)
#: The kinds of observation. A likelihood is given the first that it takes.
OBSERVATIONS = {
    "vectors": pd.DataFrame(_REALS, _DATES, ["output", "jobs"]),
    "reals": pd.Series(_REALS[:, 0], _DATES),
    "symbols": _WHOLES.map(dict(enumerate("aabbcc"))),
    "counts": 3 * _WHOLES + _RNG.poisson(2, N_ROWS),
    "positives": pd.Series(10 * np.exp(_REALS[:, 0] / 3), _DATES),
}
_IS_AT_EDGE = _RNG.random(N_ROWS) < 0.15
TRIALS = pd.Series(_RNG.integers(5, 9, N_ROWS), _DATES)
OBSERVATIONS |= {
    "amounts": OBSERVATIONS["positives"].mask(_IS_AT_EDGE, 0.0),
    "proportions": (1 / (1 + np.exp(1.5 - OBSERVATIONS["reals"] / 2))).mask(_IS_AT_EDGE, TRUE_PATH),
    "angles": (OBSERVATIONS["reals"] / 2) % (2 * np.pi),
    "grades": _WHOLES,
    "binary": 1 * (_WHOLES > 2),
}
#: For a likelihood that takes a ``family``: each one, with its kind of observation.
LAWS = {
    "normal": "reals",
    "student": "reals",
    "lognormal": "positives",
    "gamma": "amounts",
    "beta": "proportions",
    "binomial": "grades",
    "poisson": "counts",
    "negative_binomial": "counts",
    "von_mises": "angles",
    "categorical": "symbols",
    "ordinal": "grades",
    "streams": "streams",
}
STREAMS = {"step": "gamma", "turn": "von_mises", "call": "categorical", "fed": "binomial"}
OBSERVATIONS["streams"] = pd.concat(
    [OBSERVATIONS[x] for x in ("amounts", "angles", "symbols", "binary")], axis=1, keys=STREAMS
)


def _required(n_regimes):
    """Give values, by name, for the arguments that a family cannot do without."""
    levels, sds = np.linspace(0, 6, n_regimes), np.linspace(1, 1.5, n_regimes)
    return {
        "n_states": n_regimes,
        "n_breaks": n_regimes - 1,
        "P": 0.9 * np.eye(n_regimes) + 0.1 / n_regimes,
        "Z": PREDICTORS,
        "max_duration": 3,
        "pmf": np.full((n_regimes, 3), 0.05),
        "emission": pm.Normal.dist(levels, sds),
        "mu": levels,
        "rho": [0.2],
        "sigma": sds,
        "tau": 0.4,
        "n_components": 2,
        **{"A": 0.9, "C": 1.0, "Q": 1.0, "R": 1.0, "init_mean": 0.0, "init_cov": 9.0},
        "switching": (),
    }


#: The kinds that have units and no natural zero, and all that have units.
MEASURED = "vectors", "reals"
WITH_UNITS = *MEASURED, "positives", "amounts"
#: The kinds in which any large number may stand.
UNBOUNDED = *WITH_UNITS, "counts"

#: Optional arguments that select other code. A family's full form has all of those that it takes.
OPTIONS = {
    "X": PREDICTORS,
    "exposure": EXPOSURE,
    "lags": 1,
    "tails": "student",
    "select": True,
    "overdispersed": True,
    "asymmetric": True,
    "max_states": 3,
    "max_breaks": 2,
}
_SIZES = "n_states", "n_breaks", "pmf"  # these have defaults, but say how many regimes there are


def parameters_of(family):
    is_distribution = inspect.isclass(family) and issubclass(family, pm.Distribution)
    return inspect.signature(family.__new__ if is_distribution else family).parameters


def _arguments(family, is_full, n_regimes, given):
    takes, known = parameters_of(family), _required(n_regimes) | given
    named = (x for x in takes.values() if x.name != "cls" and x.kind is not x.VAR_KEYWORD)
    needed = [x.name for x in named if x.default is x.empty or x.name in (*_SIZES, *given)]
    if missing := [name for name in needed if name not in known]:
        raise LookupError(f"Add an example of {family.__name__}'s {missing} to {__name__}.")
    options = {name: x for name, x in OPTIONS.items() if is_full and name in takes}
    counts = (name for name in options if name.startswith("max_") and name not in given)
    unknown = [name.replace("max_", "n_") for name in counts]
    return options | {name: known[name] for name in needed if name not in unknown}


def as_panel(arguments):
    """Put beside each argument that runs over time a second series, which is the same backwards."""

    def backwards(x):
        if isinstance(x, np.ndarray):
            return x[::-1]
        return x.sort_index().iloc[::-1].set_axis(x.index.sort_values())

    return {
        name: {"given": x, "backwards": backwards(x)} if np.ndim(x) else x
        for name, x in arguments.items()
    }


@dataclass(frozen=True)
class Case:
    """A likelihood on a chain; the one under test may be in its full form, or pooled."""

    likelihood: object
    chain: object = pr.DirichletChain
    is_of_chain: bool = False
    is_full: bool = False
    is_pooled: bool = False
    law: str = ""

    @property
    def family(self):
        return self.chain if self.is_of_chain else self.likelihood

    def __str__(self):
        name = "-".join(filter(None, [self.family.__name__, self.law]))
        return name + "-full" * self.is_full + "-pooled" * self.is_pooled

    @property
    def has_regimes(self):
        return "chain" in parameters_of(self.likelihood)

    @property
    def kind(self):
        return LAWS[self.law] if self.law else _kind_of(self.likelihood)

    @property
    def has_noise(self):
        """Whether a parameter beside its line can switch."""
        return self.law not in ("binomial", "poisson", "categorical")

    @property
    def pooled_terms(self):
        return ["mean", *["sigma"] * (self.has_noise and self.law != "ordinal")]

    @property
    def _of_its_law(self):
        """The arguments that its ``law`` decides."""
        if not self.law:
            return {}
        own = {"family": STREAMS if self.law == "streams" else self.law}
        own |= {"trials": TRIALS if self.is_full else 5} if self.law == "binomial" else {}
        return own | ({} if self.kind == "counts" else {"exposure": None})

    @property
    def observed(self):
        return OBSERVATIONS[self.kind]

    @property
    def tables(self):
        """The arguments, besides ``observed``, that have a row for each time."""
        given = {"name": "", "chain": 0, "observed": 0} | self._of_its_law
        found = _arguments(self.family, self.is_full, 2, given)
        found |= {"X": PREDICTORS} if self.is_pooled and "X" in parameters_of(self.family) else {}
        return {name: x for name, x in found.items() if isinstance(x, pd.Series | pd.DataFrame)}

    @property
    def is_block(self):
        """Whether the likelihood brings priors of its own, which follow the data."""
        return "sampler" in parameters_of(self.likelihood)

    @property
    def loads_alone(self):
        """Whether a saved fit needs no model: `load` calls only the package's own blocks."""
        return self.is_block and self.likelihood.__name__ in pr.__all__

    @property
    def future(self):
        """What a forecast of one step needs."""
        return {name: x[-1:].to_numpy() for name, x in self.tables.items()}

    def build(self, n_regimes=2, coords=None, **given):
        """Make the model. Each of ``given`` goes to the chain or the likelihood that takes it."""
        given = given if "observed" in given else given | {"observed": self.observed}
        if self.is_pooled:
            terms = ["mean", "rain"] if "X" in self.tables else ["mean", "sigma"]
            given = as_panel(self.tables | given) | {"by_series": self.is_of_chain or terms}
        given = self._of_its_law | given
        with pm.Model(coords=coords) as model:
            if self.has_regimes:
                is_full = self.is_full and self.is_of_chain
                offered = {x: given[x] for x in given if self.is_of_chain or x != "by_series"}
                own = _arguments(self.chain, is_full, n_regimes, offered | {"name": "c"})
                given = {
                    name: x for name, x in given.items() if name not in own or name == "sampler"
                }
                given["chain"] = self.chain(**own)
            is_full = self.is_full and not self.is_of_chain
            self.likelihood(
                **_arguments(self.likelihood, is_full, n_regimes, given | {"name": "y"})
            )
        return model


@cache
def _kind_of(likelihood):
    refusals = {}
    for kind, observed in OBSERVATIONS.items():
        try:
            model = Case(likelihood).build(observed=observed)
        except (TypeError, ValueError) as error:
            refusals[kind] = error
            continue
        if kind != "vectors" or model["y"].owner.op.ndim_supp == 2:
            return kind
    raise LookupError(
        f"Add observations that {likelihood.__name__} takes to {__name__}: {refusals}"
    )


def cases_of(family):
    """List the cases of a chain or a likelihood; none for anything else."""
    if inspect.isclass(family) and issubclass(family, pr.Chain):
        fields = {"likelihood": pr.SwitchingNormal, "chain": family, "is_of_chain": True}
    elif callable(family) and not issubclass(_as_class(family), Warning):
        fields = {"likelihood": family} if {"name", "observed"} <= {*parameters_of(family)} else {}
    else:
        fields = {}
    forms = (False, True) if fields and OPTIONS.keys() & parameters_of(family).keys() else (False,)
    laws = LAWS if fields and "family" in parameters_of(family) else [""]
    return [Case(**fields, is_full=x, law=law) for law in laws for x in forms] if fields else []


def _as_class(x):
    return x if inspect.isclass(x) else type(x)


CASES = [case for name in pr.__all__ for case in cases_of(getattr(pr, name))]

POOLED_CASES = [
    replace(case, is_pooled=True)
    for case in CASES
    if not case.is_full and "by_series" in parameters_of(case.family)
]

#: The checks that cannot hold for a family, by family and test, with the mathematical reason.
EXCUSES = {
    ("SwitchingMixture", "test_a_power_scales_the_table"): (
        "Each component is raised to the power before their sum, which keeps its updates conjugate."
    ),
}
