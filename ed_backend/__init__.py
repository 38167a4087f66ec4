"""Private. The exact-diagonalization backend of mpsrixs."""
