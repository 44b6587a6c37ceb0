"""Chains and likelihoods whose priors are the user's own."""

from pymc_regimes.distributions.autoregression import SwitchingAR
from pymc_regimes.distributions.chain import Chain
from pymc_regimes.distributions.hidden_markov import HiddenMarkov
from pymc_regimes.distributions.state_space import StateSpace
from pymc_regimes.distributions.switching_state_space import SwitchingStateSpace

__all__ = ["Chain", "HiddenMarkov", "StateSpace", "SwitchingAR", "SwitchingStateSpace"]
