"""Checks that run over every likelihood and chain that the package exports."""
