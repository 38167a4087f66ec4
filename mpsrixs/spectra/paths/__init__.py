"""Scattering paths: how they are stated, summed over sites, and reduced by symmetry."""
