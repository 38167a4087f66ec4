"""Fit the numbers of a job to measured spectra, and say how well the data fix them."""
