"""A temperature: the purified thermal state of a finite or an infinite lattice."""
