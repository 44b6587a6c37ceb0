"""Regime-switching time series for PyMC.

A model is a chain, which says how regimes follow one another, times a likelihood, which says
what each regime emits. Plain ``pm.sample()`` fits it.

Many functions share these arguments, which their own docstrings leave out.

Arguments of a likelihood:

``observed``
    An array or a pandas, polars or xarray object, or a list or dict of them; time by variable
    if multivariate. Several series are a leading axis, a frame's columns, or come from `panel`.
    NaN marks a gap, which is summed out.
``known``
    The regime at each time, by number or name; NaN where it is not known.
``sampler``
    Of a chain or likelihood with its own priors: "gibbs", or "nuts". With "nuts" on every one,
    ``nuts_sampler=`` can choose nutpie or NumPyro.
``dims``, ``shape``
    As for every PyMC distribution.

Arguments after the fit:

``idata``
    The result of ``pm.sample()``; left out if the model has no free parameters.
``model``, ``var_name``
    By default the model in context, and its only likelihood.
``per_draw``
    Keep ``chain`` and ``draw`` instead of averaging over the posterior.
``**new``
    Apply the fit to new data without refitting: ``later=`` appends observations to the sample,
    and ``observed=`` replaces it with another series. Their predictors go in ``X=``, ``Z=``
    and ``exposure=``, and other time-varying ``pm.Data`` in ``data={name: values}``.
"""

from pymc_regimes import datasets
from pymc_regimes.chains.breaks import BreakChain
from pymc_regimes.chains.continuous import ContinuousChain
from pymc_regimes.chains.dirichlet import DirichletChain
from pymc_regimes.chains.duration import DurationChain
from pymc_regimes.chains.logit import LogitChain, PolyaGammaLogit
from pymc_regimes.distributions import (
    Chain,
    HiddenMarkov,
    StateSpace,
    SwitchingAR,
    SwitchingStateSpace,
)
from pymc_regimes.inputs import formula, panel
from pymc_regimes.likelihoods.categorical import CategoricalPrior, SwitchingCategorical
from pymc_regimes.likelihoods.factor import FactorPrior, SwitchingFactor
from pymc_regimes.likelihoods.garch import GARCHPrior, SwitchingGARCH, volatility
from pymc_regimes.likelihoods.glm import GLMPrior, SwitchingGLM
from pymc_regimes.likelihoods.mixture import MixturePrior, SwitchingMixture, implied_moments
from pymc_regimes.likelihoods.normal import NormalPrior, SwitchingNormal
from pymc_regimes.likelihoods.poisson import PoissonPrior, SwitchingPoisson
from pymc_regimes.likelihoods.quantile import (
    DynamicQuantile,
    ExtremeQuantile,
    QuantilePrior,
    SwitchingQuantile,
    extreme_quantile,
    quantile_curve,
    sandwich_intervals,
)
from pymc_regimes.likelihoods.regression import RegressionPrior, SwitchingRegression
from pymc_regimes.likelihoods.var import (
    SwitchingVAR,
    VARPrior,
    impulse_responses,
    variance_decomposition,
)
from pymc_regimes.monitoring import monitor
from pymc_regimes.plots.breaks import plot_breaks
from pymc_regimes.plots.changepoints import plot_changepoints, plot_occurrences, plot_runs
from pymc_regimes.plots.emissions import plot_emissions
from pymc_regimes.plots.forecasts import plot_forecast, plot_residuals
from pymc_regimes.plots.models import plot_inclusion, plot_n_states, plot_transitions
from pymc_regimes.plots.passage import plot_passage
from pymc_regimes.plots.regimes import plot_regimes
from pymc_regimes.plots.responses import plot_impulse_responses
from pymc_regimes.plots.risk import plot_exceedances, plot_volatility
from pymc_regimes.plots.tails import plot_autocorrelation, plot_quantiles
from pymc_regimes.posterior.augmenting import augment
from pymc_regimes.posterior.backtesting.backtest import backtest
from pymc_regimes.posterior.changes.changepoints import ChangePoints, changepoints
from pymc_regimes.posterior.checking.agreement import ConvergenceWarning
from pymc_regimes.posterior.checking.efficiency import efficiency
from pymc_regimes.posterior.checking.report import Summary
from pymc_regimes.posterior.checking.residuals import residuals
from pymc_regimes.posterior.checking.summary import summary
from pymc_regimes.posterior.comparison.conditioning import condition
from pymc_regimes.posterior.comparison.criteria import (
    dic,
    leave_future_out,
    log_likelihood,
)
from pymc_regimes.posterior.comparison.evidence.estimate import Evidence, log_evidence
from pymc_regimes.posterior.comparison.models import inclusion_probabilities, model_probabilities
from pymc_regimes.posterior.comparison.ranking import compare
from pymc_regimes.posterior.forecasting.ahead import forecast, one_step_forecasts
from pymc_regimes.posterior.forecasting.exceedances import exceedance_tests
from pymc_regimes.posterior.forecasting.forecast import Forecast
from pymc_regimes.posterior.forecasting.imputation import impute
from pymc_regimes.posterior.forecasting.scores import crps
from pymc_regimes.posterior.monitoring.monitor import Monitor
from pymc_regimes.posterior.output.netcdf import to_netcdf
from pymc_regimes.posterior.states.estimates import state_estimates
from pymc_regimes.posterior.states.passage import passage_probabilities
from pymc_regimes.posterior.states.probabilities import sample_states, state_probabilities, viterbi
from pymc_regimes.posterior.states.relabel import relabel
from pymc_regimes.posterior.states.transitions import (
    expected_durations,
    stationary_probabilities,
    transition_probabilities,
)
from pymc_regimes.posterior.updating.update import update
from pymc_regimes.sampling import RegimeGibbs, SplitMerge
from pymc_regimes.saving import load, save
from pymc_regimes.segmentation import BreakPrior, Breaks, find_breaks

__version__ = "0.1.0"

__all__ = [
    "BreakChain",
    "BreakPrior",
    "Breaks",
    "CategoricalPrior",
    "Chain",
    "ChangePoints",
    "ContinuousChain",
    "ConvergenceWarning",
    "DirichletChain",
    "DurationChain",
    "DynamicQuantile",
    "Evidence",
    "ExtremeQuantile",
    "FactorPrior",
    "Forecast",
    "GARCHPrior",
    "GLMPrior",
    "HiddenMarkov",
    "LogitChain",
    "MixturePrior",
    "Monitor",
    "NormalPrior",
    "PoissonPrior",
    "PolyaGammaLogit",
    "QuantilePrior",
    "RegimeGibbs",
    "RegressionPrior",
    "SplitMerge",
    "StateSpace",
    "Summary",
    "SwitchingAR",
    "SwitchingCategorical",
    "SwitchingFactor",
    "SwitchingGARCH",
    "SwitchingGLM",
    "SwitchingMixture",
    "SwitchingNormal",
    "SwitchingPoisson",
    "SwitchingQuantile",
    "SwitchingRegression",
    "SwitchingStateSpace",
    "SwitchingVAR",
    "VARPrior",
    "augment",
    "backtest",
    "changepoints",
    "compare",
    "condition",
    "crps",
    "datasets",
    "dic",
    "efficiency",
    "exceedance_tests",
    "expected_durations",
    "extreme_quantile",
    "find_breaks",
    "forecast",
    "formula",
    "implied_moments",
    "impulse_responses",
    "impute",
    "inclusion_probabilities",
    "leave_future_out",
    "load",
    "log_evidence",
    "log_likelihood",
    "model_probabilities",
    "monitor",
    "one_step_forecasts",
    "panel",
    "passage_probabilities",
    "plot_autocorrelation",
    "plot_breaks",
    "plot_changepoints",
    "plot_emissions",
    "plot_exceedances",
    "plot_forecast",
    "plot_impulse_responses",
    "plot_inclusion",
    "plot_n_states",
    "plot_occurrences",
    "plot_passage",
    "plot_quantiles",
    "plot_regimes",
    "plot_residuals",
    "plot_runs",
    "plot_transitions",
    "plot_volatility",
    "quantile_curve",
    "relabel",
    "residuals",
    "sample_states",
    "sandwich_intervals",
    "save",
    "state_estimates",
    "state_probabilities",
    "stationary_probabilities",
    "summary",
    "to_netcdf",
    "transition_probabilities",
    "update",
    "variance_decomposition",
    "viterbi",
    "volatility",
]
