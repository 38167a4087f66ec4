"""Private. The matrix-product-state backend."""
