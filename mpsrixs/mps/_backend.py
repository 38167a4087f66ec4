"""Matrix product states as a backend: the choice of one for a system."""

from dataclasses import replace

from mpsrixs.model._symmetry import System
from mpsrixs.mps._finite import FiniteBackend
from mpsrixs.mps._infinite import UniformBackend
from mpsrixs.mps._warm import WarmBackend
from mpsrixs.mps.chains._lattice_chain import chain_of
from mpsrixs.mps.chains._su2_chain import Su2Chain, why_abelian
from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._scattering import Grids


class MpsBackend:
    name = "mps"
    default_accuracy = 1e-2
    records = "mpsrixs.mps"

    @staticmethod
    def of(system: System, grids: Grids, options: SolverOptions) -> FiniteBackend | UniformBackend:
        options = replace(options, abelian=why_abelian(system) or options.abelian)
        if system.period:
            return UniformBackend(system, grids, options)
        chain, kind = chain_of(system), WarmBackend if system.temperature else FiniteBackend
        return kind(chain if options.abelian else Su2Chain(chain), grids, options)
