"""Sums over segmentations, for any kind of segment."""
