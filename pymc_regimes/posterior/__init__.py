"""Everything after the fit. The maths runs on plain arrays; `labelling` adds the labels."""
