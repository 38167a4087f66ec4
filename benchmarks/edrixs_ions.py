"""A multiplet job in EDRIXS, built from its own matrices and solved by its own routines."""

import contextlib
import io
import tempfile
import time
import warnings

import edrixs
import numpy as np

BOLTZMANN = 8.6173303e-5
_LIGHT = {
    "pi": ("linear", 0),
    "sigma": ("linear", np.pi / 2),
    "left": ("left", 0),
    "right": ("right", 0),
}


@contextlib.contextmanager
def quiet():
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        yield


def _axis(axis) -> np.ndarray:
    return (
        np.linspace(axis["start"], axis["stop"], axis["points"])
        if isinstance(axis, dict)
        else np.array(axis)
    )


class Peer:
    """The job must give every number, as the one in a result does, and resolve the outgoing light.

    Each site has a core of its own, so with several the core hole may not change F2, F4 or zeta.
    """

    def __init__(self, job: dict) -> None:
        self.model, self.spectrum = job["model"], job["spectrum"]
        self.lattice = job.get("lattice", {"positions": [[0, 0, 0]]})
        self.shell = self.model["shell"]
        self.core = self.model["core"].replace("/", "").lstrip("12345")
        (self.ell, self.width), (self.core_ell, self.holes) = map(
            edrixs.info_atomic_shell().get, (self.shell, self.core)
        )
        self.hole = {k.replace("_dp", "_cv"): v for k, v in self.model["core_hole"].items()}
        self.sites, self.ligands = len(self.lattice["positions"]), self.model.get("ligands")
        self.valence = self.sites * self.width + 10 * bool(self.ligands)
        self.total = self.valence + self.sites * self.holes
        geometry = self.spectrum["geometry"]
        angles = (
            geometry["incidence"],
            geometry["two_theta"] - geometry["incidence"],
            geometry.get("azimuth", 0),
        )
        self.angles = dict(zip(("thin", "thout", "phi"), np.radians(angles), strict=True))
        pairs = [channel.split("-") for channel in self.spectrum["channels"]]
        self.pairs = [_LIGHT[first] + _LIGHT[second] for first, second in pairs]
        self.omega_in = _axis(self.spectrum["omega_in"]) - self.spectrum.get("edge", 0)
        if self.core[1:]:  # EDRIXS leaves out this constant, the core's projected l.s
            ls = self.core_ell / 2 if self.holes > 2 * self.core_ell else -(self.core_ell + 1) / 2
            self.omega_in -= (self.holes - 1) * ls * self.hole.get("zeta_core", 0)
        self.omega, self.kelvin = _axis(self.spectrum["omega"]), self.model["temperature_kelvin"]

    def _spherical(self, real) -> np.ndarray:
        matrix = np.kron(np.vectorize(complex)(np.array(real, dtype=object)), np.eye(2))
        return edrixs.cb_op(matrix, edrixs.tmat_r2c(self.shell, True))

    def _one_site(self) -> tuple:
        model = self.model
        hole = self.hole
        field = self.model.get("crystal_field", {})
        dq, ds, dt = field.get("ten_dq", 0) / 10, field.get("ds", 0), field.get("dt", 0)
        levels = np.diag(
            edrixs.cb_op(
                edrixs.cf_tetragonal_d(10 * dq, 3 * ds - 5 * dt, 4 * ds + 5 * dt),
                edrixs.tmat_c2r("d", True),
            )
        )
        levels = levels[::2].real[[1, 2, 4] if self.shell == "t2g" else slice(None)]
        matrix = self._spherical(np.diag(levels if self.ell == 2 else np.zeros(self.width // 2)))
        matrix += self._spherical(field["matrix"]) if "matrix" in field else 0
        for name, B in field.get("wybourne", {}).items():  # only real ones
            k, q, c = int(name[1]), int(name[2]), edrixs.get_gaunt(self.ell, self.ell)
            term = np.diag(np.diag(B * c[k], -q), -q)
            matrix += np.kron(term + term.T if q else term, np.eye(2))
        matrix -= np.trace(matrix) / self.width * np.eye(self.width) * bool(self.ligands)
        ell, sign = (1, -1) if self.shell == "t2g" else (self.ell, 1)
        spin, orbit = edrixs.get_spin_momentum(ell), sign * edrixs.get_orb_momentum(ell, True)
        matrix += np.tensordot(model.get("exchange_field", [0] * 3), 2 * spin, 1)
        matrix += np.tensordot(model.get("magnetic_field", [0] * 3), orbit + 2 * spin, 1)
        v, c = "spdf"[self.ell], "spdf"[self.core_ell]
        own = [[t[f"F{k}"] for k in range(2, 2 * self.ell + 1, 2)] for t in (model, hole)]
        own = [[model["U"] + edrixs.get_F0(v, *F), *F] for F in own]
        G = [hole[f"G{k}"] for k in range(7) if f"G{k}" in hole]
        F = [hole[f"F{k}_cv"] for k in (2, 4, 6) if f"F{k}_cv" in hole]
        return edrixs.model_1v1c(
            (self.shell, self.core),
            v_soc=(model["zeta"], hole["zeta"]),
            c_soc=hole.get("zeta_core", 0),
            slater=(own[0], [*own[1], hole["U_cv"] + edrixs.get_F0(v + c, *G), *F, *G]),
            v_cfmat=matrix,
        )

    def _add_ligands(self, matrix: np.ndarray, with_hole: bool) -> None:
        ligands, U, n = self.ligands, self.model["U"], self.model["electrons"]
        e_d, e_L = edrixs.CT_imp_bath(U, ligands["delta"], n)
        if with_hole:
            U_dp = self.hole["U_cv"]
            e_d, e_L, _ = edrixs.CT_imp_bath_core_hole(U, U_dp, ligands["delta"], n)
            # Its zero is the state without the hole, in the same parameters.
            m, e_d = n + 1, e_d + 6 * U_dp  # it counts a whole p shell
            zero = m * e_d + 10 * e_L + U * m * n / 2 - U_dp * m
            e_d, e_L = (e - zero / (m + 10) for e in (e_d, e_L))
        mixing = self._spherical(
            np.diag([ligands[f"V_{x}"] for x in ("eg", "t2g", "t2g", "eg", "t2g")])
        )
        own = e_L * np.eye(10) + edrixs.cf_cubic_d(ligands.get("ten_dq", 0))
        matrix[:20, :20] += np.block([[e_d * np.eye(10), mixing], [mixing, own]])

    def problem(self) -> tuple:
        """Return the arguments of edrixs.get_ops, and the site of each core orbital."""
        *site, dipole, _ = self._one_site()
        parts, onsite = [], np.broadcast_to(self.model.get("onsite", 0), self.sites)
        electrons = self.model["electrons"] + 10 * bool(self.ligands)
        cores = self.sites * self.holes
        transitions = np.zeros((len(dipole), self.total, self.total), dtype=complex)
        for with_hole, (one, two, _) in enumerate((site[:3], site[3:])):
            emat, umat = np.zeros((self.total,) * 2, complex), np.zeros((self.total,) * 4, complex)
            for j in range(self.sites):
                d = j * self.width + np.arange(self.width)
                own = np.append(d, self.valence + j * self.holes + np.arange(self.holes))
                emat[np.ix_(own, own)] += one
                umat[np.ix_(own, own, own, own)] += two
                emat[d, d] += onsite[j] - with_hole * self.holes * self.hole["U_cv"]
                transitions[np.ix_(range(len(dipole)), own, own)] = dipole
            for i, j, t in self.lattice.get("bonds", []):
                rows, columns = (slice(k * self.width, (k + 1) * self.width) for k in (i, j))
                emat[rows, columns] -= self._spherical(t)
                emat[columns, rows] -= self._spherical(t).conj().T
            if self.ligands:
                self._add_ligands(emat, bool(with_hole))
            shape = self.valence, electrons + with_hole, cores, cores - with_hole
            parts += [emat, umat, edrixs.FockBasisSpec.from_args(*shape)]
        # EDRIXS's own normalization of the dipole is the one that the job files use.
        return (*parts, transitions)

    def thermal(self, energies: np.ndarray, negligible: float) -> list[int]:
        weights = np.exp(-(energies - energies[0]) / BOLTZMANN / self.kelvin)
        return np.flatnonzero(weights > negligible).tolist()

    def _phases(self) -> np.ndarray:
        geometry = self.spectrum["geometry"]
        k_in, k_out = edrixs.get_wavevector_rixs(
            *self.angles.values(), *[geometry["photon_energy"]] * 2
        )
        sites = np.exp(
            1j * geometry["lattice_constant"] * np.array(self.lattice["positions"]) @ (k_in - k_out)
        )
        return np.append(np.zeros(self.valence), np.repeat(sites, self.holes))

    def dense(self, negligible: float = 1e-9) -> tuple[np.ndarray, np.ndarray]:
        """Return the map [channel, omega_in, omega] and the XAS, by its dense routines."""
        problem, spectrum = self.problem(), self.spectrum
        h, h_core, dipoles = edrixs.get_ops(*problem)
        (levels, states), (inside, core) = (
            np.linalg.eigh(m.toarray() if hasattr(m, "toarray") else m @ np.eye(m.shape[0]))
            for m in (h, h_core)
        )

        def in_eigenbases(operators) -> np.ndarray:
            return np.array([core.conj().T @ (operator @ states) for operator in operators])

        emit, initial = in_eigenbases(dipoles), self.thermal(levels, negligible)
        shared = {"gamma_c": spectrum["gamma"], "gs_list": initial, "temperature": self.kelvin}
        arguments = levels, inside, emit, self.omega_in
        with quiet():
            angles = {key: self.angles[key] for key in ("thin", "phi")}
            xas = edrixs.xas_1v1c_py(
                *arguments, pol_type=[p[:2] for p in self.pairs], **angles, **shared
            )
            if self.sites == 1:
                options = {"gamma_f": spectrum["eta"], "pol_type": self.pairs, **self.angles}
                return edrixs.rixs_1v1c_py(*arguments, self.omega, **options, **shared).transpose(
                    2, 0, 1
                ), xas.T
        # That routine has no phases, so several sites go through the matrix that it is built on.
        absorb = in_eigenbases(
            edrixs.build_op(t * self._phases(), None, problem[5], problem[2]) for t in problem[6]
        )
        weights, eta = edrixs.boltz_dist(levels[initial], self.kelvin), spectrum["eta"]
        losses = levels[:, None, None] - levels[initial, None]
        lines = weights[:, None] * eta / np.pi / ((self.omega - losses) ** 2 + eta**2)
        found = np.zeros((len(self.pairs), len(self.omega_in), len(self.omega)))
        emit = emit.conj().transpose(0, 2, 1).copy()
        for k, energy in enumerate(self.omega_in):
            F = edrixs.scattering_mat(
                levels, inside, absorb[:, :, : len(initial)], emit, energy, spectrum["gamma"]
            )
            for channel, (first, alpha, second, beta) in enumerate(self.pairs):
                e_in, e_out = edrixs.dipole_polvec_rixs(
                    *self.angles.values(), alpha, beta, pol_type=(first, second)
                )
                amplitudes = np.einsum("a,abfg,b->fg", e_out.conj(), F, e_in)
                found[channel, k] = np.tensordot(abs(amplitudes) ** 2, lines, 2)
        return found / self.sites, xas.T / self.sites

    def iterative(self, backend: str, energies: list[int], states: int, **settings) -> tuple:
        """Return the map at some incident energies, and the seconds before it and for it."""
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), quiet():
            started = time.perf_counter()
            h, h_core, dipoles = edrixs.get_ops(*self.problem(), backend=backend)
            search = (
                {"ed_solver": 2, "ncv": 80, "nvector": states, "eigval_tol": 1e-10}
                if backend == "fortran"
                else {"maxiter": 2000, "seed": 0}
            )
            # ARPACK misses copies of a level unless it is asked for more.
            wanted = states * (3 if backend == "fortran" else 1)
            levels, vectors = edrixs.ed(h, num_evals=wanted, backend_kws=search)
            levels = levels[:states]
            prepared = time.perf_counter()
            found = edrixs.rixs(
                *(levels, vectors, h, h_core, dipoles, self.omega_in[energies], self.omega),
                gamma_c=self.spectrum["gamma"],
                gamma_f=self.spectrum["eta"],
                pol_type=self.pairs,
                temperature=self.kelvin,
                backend_kws=settings,
                **self.angles,
            )
            return found.transpose(2, 0, 1), prepared - started, time.perf_counter() - prepared
