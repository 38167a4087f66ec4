"""One class for each kind of model, which turns its keys into H and the scattering paths."""
