"""Regime-switching time series for PyMC."""

from pymc_regimes import datasets
from pymc_regimes.blocks.breaks import BreakChain
from pymc_regimes.blocks.dirichlet import DirichletChain
from pymc_regimes.blocks.logit import LogitChain
from pymc_regimes.blocks.normal import NormalPrior, SwitchingNormal
from pymc_regimes.blocks.regression import RegressionPrior, SwitchingRegression
from pymc_regimes.distributions import Chain, HiddenMarkov, SwitchingAR
from pymc_regimes.inputs import panel
from pymc_regimes.plots.changepoints import plot_changepoints, plot_occurrences, plot_runs
from pymc_regimes.plots.regimes import plot_regimes
from pymc_regimes.posterior.changepoints import ChangePoints, changepoints
from pymc_regimes.posterior.diagnostics import efficiency
from pymc_regimes.posterior.models import condition, inclusion_probabilities, model_probabilities
from pymc_regimes.posterior.relabel import relabel
from pymc_regimes.posterior.states import sample_states, state_probabilities, viterbi
from pymc_regimes.steps import PolyaGammaLogit, RegimeGibbs, SplitMerge

__version__ = "0.1.0"
