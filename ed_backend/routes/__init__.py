"""Each route pairs an ensemble with a representation, and predicts what that costs."""
