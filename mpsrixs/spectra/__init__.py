"""Private. The two-step formula, and one file for each spectroscopy."""
