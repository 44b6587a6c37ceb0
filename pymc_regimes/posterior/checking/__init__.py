"""Whether the fit can be believed."""
