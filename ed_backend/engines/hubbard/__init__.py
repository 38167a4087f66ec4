"""The matrix-free engine for Hubbard sites, whose state is a table [up, down]."""
