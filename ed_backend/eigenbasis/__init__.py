"""The representation that holds a state by its amplitudes on the eigenvectors of H."""
