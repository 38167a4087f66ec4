"""Excitations of an infinite lattice, as finite windows in its uniform ground state."""
