"""Plots, in one style. Matplotlib is imported when the first is made."""
