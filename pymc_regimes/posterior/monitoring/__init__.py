"""Following series a row at a time, at a cost that does not grow."""
