"""Regime-switching time series for PyMC.

A model is a chain, which says how regimes follow one another, times a likelihood, which says
what each regime emits. Plain ``pm.sample()`` fits it.
"""

from pymc_regimes import datasets
from pymc_regimes.blocks.breaks import BreakChain
from pymc_regimes.blocks.dirichlet import DirichletChain
from pymc_regimes.blocks.duration import DurationChain
from pymc_regimes.blocks.dynamic_quantile import DynamicQuantile
from pymc_regimes.blocks.logit import LogitChain
from pymc_regimes.blocks.mixture import MixturePrior, SwitchingMixture
from pymc_regimes.blocks.normal import NormalPrior, SwitchingNormal
from pymc_regimes.blocks.quantile import QuantilePrior, SwitchingQuantile
from pymc_regimes.blocks.regression import RegressionPrior, SwitchingRegression
from pymc_regimes.distributions import Chain, HiddenMarkov, StateSpace, SwitchingAR
from pymc_regimes.inputs import panel
from pymc_regimes.plots.changepoints import plot_changepoints, plot_occurrences, plot_runs
from pymc_regimes.plots.forecasts import plot_forecast, plot_residuals
from pymc_regimes.plots.models import plot_inclusion, plot_n_states, plot_transitions
from pymc_regimes.plots.regimes import plot_regimes
from pymc_regimes.plots.tails import plot_autocorrelation, plot_quantiles
from pymc_regimes.posterior.backtest import backtest
from pymc_regimes.posterior.changepoints import ChangePoints, changepoints
from pymc_regimes.posterior.diagnostics import efficiency
from pymc_regimes.posterior.extremes import ExtremeQuantile, extreme_quantile
from pymc_regimes.posterior.forecast import Forecast, forecast, one_step_forecasts
from pymc_regimes.posterior.likelihood import compare, dic, leave_future_out, log_likelihood
from pymc_regimes.posterior.models import condition, inclusion_probabilities, model_probabilities
from pymc_regimes.posterior.moments import implied_moments
from pymc_regimes.posterior.netcdf import to_netcdf
from pymc_regimes.posterior.quantiles import quantile_curve, sandwich_intervals
from pymc_regimes.posterior.relabel import relabel
from pymc_regimes.posterior.residuals import residuals
from pymc_regimes.posterior.scores import crps
from pymc_regimes.posterior.state_estimates import state_estimates
from pymc_regimes.posterior.states import sample_states, state_probabilities, viterbi
from pymc_regimes.posterior.transitions import (
    expected_durations,
    stationary_probabilities,
    transition_probabilities,
)
from pymc_regimes.steps import PolyaGammaLogit, RegimeGibbs, SplitMerge

__version__ = "0.1.0"

__all__ = [
    "BreakChain",
    "Chain",
    "ChangePoints",
    "DirichletChain",
    "DurationChain",
    "DynamicQuantile",
    "ExtremeQuantile",
    "Forecast",
    "HiddenMarkov",
    "LogitChain",
    "MixturePrior",
    "NormalPrior",
    "PolyaGammaLogit",
    "QuantilePrior",
    "RegimeGibbs",
    "RegressionPrior",
    "SplitMerge",
    "StateSpace",
    "SwitchingAR",
    "SwitchingMixture",
    "SwitchingNormal",
    "SwitchingQuantile",
    "SwitchingRegression",
    "backtest",
    "changepoints",
    "compare",
    "condition",
    "crps",
    "datasets",
    "dic",
    "efficiency",
    "expected_durations",
    "extreme_quantile",
    "forecast",
    "implied_moments",
    "inclusion_probabilities",
    "leave_future_out",
    "log_likelihood",
    "model_probabilities",
    "one_step_forecasts",
    "panel",
    "plot_autocorrelation",
    "plot_changepoints",
    "plot_forecast",
    "plot_inclusion",
    "plot_n_states",
    "plot_occurrences",
    "plot_quantiles",
    "plot_regimes",
    "plot_residuals",
    "plot_runs",
    "plot_transitions",
    "quantile_curve",
    "relabel",
    "residuals",
    "sample_states",
    "sandwich_intervals",
    "state_estimates",
    "state_probabilities",
    "stationary_probabilities",
    "to_netcdf",
    "transition_probabilities",
    "viterbi",
]
