"""Private. Job files, results and measured spectra."""
