"""The two ED engines, which apply operators to the vectors of a symmetry sector."""
