"""The ED engine for any local Hilbert spaces and operators, which stores sparse matrices."""
