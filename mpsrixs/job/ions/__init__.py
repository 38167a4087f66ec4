"""From the keys of a multiplet job to its ions and its light."""
