"""The studies of the papers, run again. See docs/validation.md."""
