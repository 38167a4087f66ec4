"""The same problems in QuSpin, SciPy, EDRIXS and block2. Only the bond list is ours."""

import tempfile
import time

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, eigsh


class Cluster12:
    """Spin-flip RIXS at q = (pi, pi) on 12D, with 5 + 5 electrons, on QuSpin operators.

    The peers get our main shortcut too: one core-hole site, and a projection on the momentum.
    """

    def __init__(self, cluster) -> None:
        from quspin.basis import spinful_fermion_basis_general as basis
        from quspin.operators import hamiltonian

        hops = [
            [-b.hopping, i, j]
            for b in cluster.bonds
            for i, j in ((b.start, b.end), (b.end, b.start))
        ]
        terms = [["+-|", hops], ["|+-", hops], ["n|n", [[8.0, i, i] for i in range(12)]]]
        hole = [["n|", [[-4.0, 0]]], ["|n", [[-4.0, 0]]]]
        options = {
            "dtype": np.float64,
            "check_symm": False,
            "check_herm": False,
            "check_pcon": False,
        }
        self.start, self.inside = basis(12, Nf=(5, 5)), [basis(12, Nf=(6, 5)), basis(12, Nf=(5, 6))]
        self.h = hamiltonian(terms, [], basis=self.start, **options).tocsr()
        self.core = [hamiltonian(terms + hole, [], basis=b, **options) for b in self.inside]
        # One step along y visits all twelve sites.
        step = np.array(cluster.sites_at(cluster.positions + np.array([0, 1])))
        even, odd = (
            basis(12, Nf=(5, 5), ky=(step, k)).get_proj(np.float64, pcon=True).tocsr()
            for k in (0, 6)
        )
        levels = [
            eigsh(
                LinearOperator(
                    (p.shape[1],) * 2, lambda v, p=p: p.T @ (self.h @ (p @ v)), dtype=float
                ),
                1,
                which="SA",
            )
            for p in (even, odd)
        ]
        lower = int(levels[1][0][0] < levels[0][0][0])
        self.energy, self.ground = levels[lower][0][0], (even, odd)[lower] @ levels[lower][1][:, 0]
        self.final = (odd, even)[lower]

    def add(self, spin: int, v):
        return self.inside[spin].Op_shift_sector(self.start, [[("+|", "|+")[spin], [0], 1.0]], v)

    def remove(self, spin: int, v):
        return self.start.Op_shift_sector(self.inside[spin], [[("-|", "|-")[spin], [0], 1.0]], v)

    def intermediate(self, omega_in: float, rtol: float, spin: int = 0):
        """Return b, and SciPy's BiCGStab solution."""
        from scipy.sparse import eye_array

        b = self.add(spin, self.ground).astype(complex)
        matrix = self.core[spin].tocsr() - (self.energy + omega_in + 1j) * eye_array(len(b))
        started = time.perf_counter()
        x, failed = bicgstab(matrix, b, rtol=rtol)
        assert not failed
        return b, x, time.perf_counter() - started

    def edrixs(self, omega_in: float, omega):
        import edrixs

        size, core = self.inside[0].Ns, [h.tocsr().astype(complex) for h in self.core]

        def operator(shape, forward, backward):
            return LinearOperator(
                shape, lambda v: forward(v.ravel()), lambda v: backward(v.ravel()), dtype=complex
            )

        def dipole(sign, project):
            return operator(
                (2 * size, self.start.Ns),
                lambda v: np.concatenate([self.add(0, project(v)), sign * self.add(1, project(v))]),
                lambda v: project(self.remove(0, v[:size]) + sign * self.remove(1, v[size:])),
            )

        def both(v):
            return np.concatenate([core[0] @ v[:size], core[1] @ v[size:]])

        # At these angles pi light absorbs through the z operator, and sigma light emits through y.
        emit = dipole(-1, lambda v: 12**0.5 * (self.final @ (self.final.T @ v)))
        dipoles = [dipole(1, lambda v: 0 * v), emit, dipole(1, lambda v: v)]
        started = time.perf_counter()
        spectrum = edrixs.rixs(
            [self.energy],
            self.ground[:, None].astype(complex),
            self.h.astype(complex),
            operator((2 * size,) * 2, both, both),
            dipoles,
            np.array([omega_in]),
            omega,
            gamma_c=1.0,
            gamma_f=0.15,
            thin=0.0,
            thout=0.0,
            pol_type=[("linear", 0.0, "linear", np.pi / 2)],
            backend="scipy",
        )
        return spectrum[0, :, 0], time.perf_counter() - started


def block2_correction_vectors(
    sites: int, site: int, energies: list[float]
) -> tuple[float, list[float], list[float]]:
    """Return the ground energy, and the XAS and seconds of each correction vector, on one core."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    with tempfile.TemporaryDirectory() as scratch:
        driver = DMRGDriver(
            scratch=scratch, symm_type=SymmetryTypes.SZ, n_threads=1, stack_mem=2 << 30
        )
        driver.initialize_system(n_sites=sites, n_elec=sites, spin=0)

        def hubbard(core_potential: float, offset: float):
            terms = driver.expr_builder()
            for i in range(sites):
                terms.add_term("cdCD", [i] * 4, 8.0)
            for pair in ("cd", "CD"):
                terms.add_term(pair, [site, site], -core_potential)
                for i in range(sites - 1):
                    terms.add_term(pair, [i, i + 1, i + 1, i], [-1.0, -1.0])
            terms.add_const(offset)
            return driver.get_mpo(terms.finalize(), iprint=0)

        ground = driver.get_random_mps(tag="ground", bond_dim=128, occs=[1.0] * sites)
        energy = driver.dmrg(
            hubbard(0.0, 0.0),
            ground,
            n_sweeps=12,
            bond_dims=[128],
            noises=[1e-4] * 6 + [0],
            thrds=[1e-9],
            iprint=0,
        )
        add, core = driver.get_site_mpo(op="c", site_index=site, iprint=0), hubbard(4.0, -energy)
        target, unit, xas, seconds = (
            add.op.q_label + ground.info.target,
            driver.get_identity_mpo(),
            [],
            [],
        )
        b = driver.get_random_mps(tag="b", bond_dim=128, center=ground.center, target=target)
        driver.multiply(b, add, ground, n_sweeps=12, tol=0, iprint=0)
        for k, omega_in in enumerate(energies):
            # One sweep is 12% off at the last energy; the default cutoff is far slower.
            x = driver.copy_mps(b, tag=f"x{k}")
            started = time.perf_counter()
            green = driver.greens_function(
                x,
                core,
                unit,
                b,
                omega=-omega_in,
                eta=1.0,
                n_sweeps=2,
                cutoff=1e-10,
                thrds=[1e-5],
                iprint=0,
            )
            seconds.append(time.perf_counter() - started)
            xas.append(-2 * green.imag / np.pi)
        return energy, xas, seconds
