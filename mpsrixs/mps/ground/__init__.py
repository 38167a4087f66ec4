"""The ground manifold, H |G> = E_G |G>, by DMRG from several independent starts."""
