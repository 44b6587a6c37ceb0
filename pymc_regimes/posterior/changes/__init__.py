"""When regimes began and ended."""
