"""The final state |F>: its sum over core holes, its evolution in time, and its spectrum."""
