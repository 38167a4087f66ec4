"""Block-sparse tensors and the inner loops of MPS sweeps. They import no model and no quimb."""
