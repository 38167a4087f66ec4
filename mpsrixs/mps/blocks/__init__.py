"""Block-sparse tensors and the inner loops of MPS sweeps. They know no lattice and no quimb."""
