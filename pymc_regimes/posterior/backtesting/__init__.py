"""How forecasts would have fared."""
