"""Private. A result as a Dataset, and its NetCDF and CSV files."""
