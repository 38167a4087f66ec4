"""Private. States and operators as quimb objects: their algebra, and their charge blocks."""
