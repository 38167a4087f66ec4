"""Exact diagonalization as a backend: the choice of a route for a system."""

from ed_backend.routes._eigenstates import EigenstateRoute, is_small
from ed_backend.routes._ground_state import GroundStateRoute
from ed_backend.routes._ions import IonRoute
from ed_backend.routes._random_vectors import RandomVectorRoute
from mpsrixs.model._symmetry import System
from mpsrixs.spectra._backend import Backend, SolverOptions
from mpsrixs.spectra._scattering import Grids


class ExactBackend:
    name = "ed"
    default_accuracy = 1e-5
    records = "ed_backend"

    @staticmethod
    def of(system: System, grids: Grids, options: SolverOptions) -> Backend:
        if system.core:
            return IonRoute(system, grids, options)
        if not system.temperature:
            return GroundStateRoute(system, grids, options)
        route = EigenstateRoute if is_small(system, grids, options) else RandomVectorRoute
        return route(system, grids, options)
