"""The representation that holds a state as a vector, and takes its spectrum by block Lanczos."""
