"""Private. Read measured spectra, and bring a simulated one to their terms."""
