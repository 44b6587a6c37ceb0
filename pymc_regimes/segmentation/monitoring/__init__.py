"""Watching for a break as rows arrive."""
