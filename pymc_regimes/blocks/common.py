"""Reading the arguments that every likelihood block takes."""

from typing import Any, TypeVar

from pytensor.graph.basic import Variable

from pymc_regimes.distributions.chain import Chain
from pymc_regimes.inputs import Data, Predictors, line_up, read_data

Prior = TypeVar("Prior")


def read_prior(prior: Prior | None, kind: type[Prior]) -> Prior:
    """Check a prior's type, or make the default."""
    if prior is not None and not isinstance(prior, kind):
        raise TypeError(f"prior must be a pr.{kind.__name__}, not {type(prior).__name__}.")
    return kind() if prior is None else prior


def read_block_data(observed: Any, chain: Chain) -> Data:
    """Read the observations as numbers, since priors and samplers are set up from them."""
    if observed is None:
        raise ValueError("A block needs observed. To simulate, give an array of NaN and a prior.")
    if isinstance(observed, Variable):
        raise TypeError(
            "Give a block its observed data as an array or a pandas object, not a tensor. "
            "To apply the fit to other data, pass observed= to the functions after the fit."
        )
    return chain.line_up(read_data(observed, "observed"))


def read_regression_data(
    observed: Any, chain: Chain, predictors: Predictors | None
) -> tuple[Data, Predictors | None]:
    """Read the observations, and put the block's predictors in their order."""
    data = read_block_data(observed, chain)
    if predictors is None:
        return data, None
    predictors = predictors.matched_to(data.labels)
    return line_up(data, [predictors]), predictors
