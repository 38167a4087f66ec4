"""The physics that all backends share: one formula, one ensemble and one convergence loop."""
