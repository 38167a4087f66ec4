"""The two ways to apply an operator to the vectors of a symmetry sector."""
