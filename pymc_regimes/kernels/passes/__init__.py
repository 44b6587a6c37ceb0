"""Passes over time: likelihoods, paths and runs of a trellis, and the Kalman filter."""

from pymc_regimes.kernels import load_on_first_use

__getattr__ = load_on_first_use(__name__)
