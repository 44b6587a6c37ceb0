"""Partial pooling: parameters that vary by series, about the population's values.

A pooled *term* is a coefficient, or the logarithm of a positive parameter. It has a value in each
*cell* of a series: each regime of a likelihood, or each move of a chain. There the series departs
from the population by ``spread * offset + regime_spread * regime_offset``. The offsets are
standard normal, the spreads half-normal, and the second part is absent unless the cells differ.

`pool` describes this, `likelihood` and `chain` add its variables to a model, and the engine's
`pooling` module samples them for any block that can give the log likelihood of a cell. Through
`offsets`, results point the model at other series.
"""
