"""The kinds of segment. Each gives the evidence of any stretch of a series."""
