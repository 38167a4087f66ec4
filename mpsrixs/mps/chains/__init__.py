"""Models in the form that MPS algorithms need: sites in a line, and operators as MPOs."""
