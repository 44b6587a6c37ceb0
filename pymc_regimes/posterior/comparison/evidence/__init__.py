"""The marginal likelihood of any fitted model, by bridge sampling."""
