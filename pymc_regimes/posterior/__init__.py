"""Everything after the fit. The maths runs on plain arrays; `output` adds the labels."""
