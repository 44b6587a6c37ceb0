"""Finding the modes of a posterior before the first draw, and crossing between them after."""
