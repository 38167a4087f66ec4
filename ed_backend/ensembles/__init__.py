"""The initial states and their weights: a ground manifold, or a thermal sum or sample."""
