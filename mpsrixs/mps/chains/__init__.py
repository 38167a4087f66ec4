"""A model as the sweeps see it: sites in a line, and operators as MPOs."""
