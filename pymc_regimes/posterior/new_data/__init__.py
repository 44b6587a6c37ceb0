"""Applying a fit to data that it has not seen."""
