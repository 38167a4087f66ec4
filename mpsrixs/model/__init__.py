"""Private. Lattices, operators and symmetries: no many-body vectors."""
