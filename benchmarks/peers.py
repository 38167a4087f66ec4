"""The same problems in QuSpin, SciPy, EDRIXS and block2. Only the bond list is ours."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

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


class Block2Chain:
    """Spin-flip RIXS of `chain32.toml`, on one core. `seconds` gains the time of each step.

    The ground state is a singlet, so one path that turns a spin gives half of the map.
    """

    def __init__(self, scratch: str, sites: int, bond: int) -> None:
        from pyblock2.driver.core import DMRGDriver, SymmetryTypes

        kind = SymmetryTypes.SZ | SymmetryTypes.CPX
        self.driver = DMRGDriver(scratch=scratch, symm_type=kind, n_threads=1, stack_mem=2 << 30)
        self.driver.initialize_system(n_sites=sites, n_elec=sites, spin=0)
        self.sites, self.bond, self.unit = sites, bond, self.driver.get_identity_mpo()
        self.seconds: dict[str, list[float]] = defaultdict(list)
        self.ground = self.driver.get_random_mps(tag="ground", bond_dim=bond, occs=[1.0] * sites)
        settings = {"bond_dims": [bond], "noises": [1e-4] * 6 + [0], "thrds": [1e-9], "iprint": 0}
        self.energy = self.driver.dmrg(self._mpo(0.0), self.ground, n_sweeps=12, **settings).real
        self.excess = self._mpo(-self.energy)
        self.absorbed = []  # these serve every energy, and are not counted
        for site in range(sites):
            add = self.driver.get_site_mpo(op="c", site_index=site, iprint=0)
            b = self._guess(f"b{site}", add, self.ground)
            self.driver.multiply(b, add, self.ground, n_sweeps=4, tol=0, iprint=0)
            self.absorbed.append(b)

    def _mpo(self, offset: float, core_hole: int | None = None):
        terms = self.driver.expr_builder()
        for i in range(self.sites):
            terms.add_term("cdCD", [i] * 4, 8.0)
        for pair in ("cd", "CD"):
            if core_hole is not None:
                terms.add_term(pair, [core_hole] * 2, -4.0)
            for i in range(self.sites - 1):
                terms.add_term(pair, [i, i + 1, i + 1, i], [-1.0, -1.0])
        terms.add_const(offset)
        return self.driver.get_mpo(terms.finalize(), iprint=0)

    def _guess(self, tag: str, mpo, state):
        target = mpo.op.q_label + state.info.target
        return self.driver.get_random_mps(tag, self.bond, center=state.center, target=target)

    @contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[step].append(time.perf_counter() - started)

    def _correction_vector(self, step: str, tag: str, mpo, b, energy: complex) -> tuple:
        """Return (mpo - energy*)^-1 b, and its spectral weight."""
        x = self.driver.copy_mps(b, tag=tag)
        # One sweep is 12% off above the resonance; the default cutoff is far slower.
        settings = {"n_sweeps": 2, "cutoff": 1e-10, "thrds": [1e-4], "iprint": 0}
        with self._timed(step):
            green = self.driver.greens_function(
                x, mpo, self.unit, b, omega=-energy.real, eta=energy.imag, **settings
            )
        return x, abs(green.imag) / np.pi

    def scattered(self, shift: complex, q: float) -> tuple:
        """Return the final state, and the XAS."""
        driver, states, emit, xas = self.driver, [], [], 0.0
        for site, b in enumerate(self.absorbed):
            core = self._mpo(-self.energy, site)
            x, weight = self._correction_vector("intermediate", f"x{site}", core, b, shift)
            states.append(x)
            xas += 2 * weight / self.sites
            factor = complex(np.exp(1j * q * site) * (2 / self.sites) ** 0.5)
            emit.append(factor * driver.get_site_mpo(op="D", site_index=site, iprint=0))
        with self._timed("sum"):  # one by one; `multi_addition` takes many times as long
            final, before = states[0], emit[0]
            for k, (state, mpo) in enumerate(zip(states[1:], emit[1:], strict=True)):
                total = driver.copy_mps(final, f"f{k}") if k else self._guess("f", mpo, state)
                sweeps = 2 if k else 6
                driver.addition(total, final, state, before, mpo, sweeps, tol=0, cutoff=1e-12)
                final, before = total, self.unit
        return final, xas

    def by_correction_vector(self, final, frequency: complex) -> float:
        return self._correction_vector("final", "y", self.excess, final, frequency)[1]

    def by_evolution(self, final, frequencies, step: float, steps: int):
        driver, state = self.driver, final
        with self._timed("evolution"):
            series = [driver.expectation(final, self.unit, final) / 2]
            for k in range(steps):
                settings = {"te_type": "tdvp", "final_mps_tag": f"t{k % 2}", "cutoff": 1e-10}
                state = driver.td_dmrg(
                    self.excess,
                    state,
                    target_t=1j * step,
                    n_steps=1,
                    bond_dims=[self.bond],
                    normalize_mps=False,
                    **settings,
                )
                series.append(driver.expectation(final, self.unit, state))
        phases = np.exp(1j * step * np.outer(frequencies, np.arange(steps + 1)))
        return step / np.pi * (phases @ series).real
