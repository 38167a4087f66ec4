"""The ground state of an infinite lattice, as a uniform matrix product state."""
