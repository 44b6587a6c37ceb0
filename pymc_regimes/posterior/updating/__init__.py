"""Carrying a fit forward as new rows arrive."""
