"""Ions with a core shell: dense where their spaces are small, and else by MSBiCG."""
