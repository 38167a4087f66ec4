"""Private. Block-sparse kernels for the inner loops of the sweeps: no model, no quimb."""
