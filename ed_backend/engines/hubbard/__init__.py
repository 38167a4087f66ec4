"""The matrix-free ED engine for Hubbard sites. A state is psi[up config, down config]."""
