"""One vector, S^z of the centre site on the ground state, evolved by each code to the same error.

Each code gets the bond dimension, method and step that suit it best. Only the evolution is timed.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from measure import Row, job

from mpsrixs.driver._plan import choose_plan
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.mps.blocks._environment import overlap
from mpsrixs.mps.blocks._sweep import fit
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import build_hamiltonian
from mpsrixs.mps.evolution._tdvp import Tdvp
from mpsrixs.mps.ground._dmrg import Dmrg
from mpsrixs.mps.ground._starts import Starts
from mpsrixs.operators import S
from mpsrixs.runtime._resources import single_threaded_blas

SAMPLES = 4  # of <v|v(t)> / <v|v>, evenly spaced
BONDS = (13, 20, 30, 45, 68, 101, 152, 228)
_PATIENCE = 4  # a peer is left once it takes so many times as long as we do
Run = tuple[np.ndarray, float]  # the samples, and the seconds


@dataclass(frozen=True)
class Case:
    cells: int
    legs: int
    electrons: int
    U: float
    t: float
    time: float
    error: float
    t_rung: float = 0.0
    t_prime: float = 0.0
    V: float = 0.0

    @property
    def sites(self) -> int:
        return self.cells * self.legs

    @property
    def centre(self) -> int:
        return self.legs * (self.cells // 2 - 1)

    @property
    def bonds(self) -> list[tuple[int, int, float, float]]:
        """List (i, j, hopping, V)."""
        found = [(i, i + self.legs, self.t, self.V) for i in range(self.sites - self.legs)]
        for i in range(0, self.sites, 2) if self.legs == 2 else []:
            found.append((i, i + 1, self.t_rung, self.V))
            if i + 2 < self.sites:
                found += [(i, i + 3, self.t_prime, 0.0), (i + 1, i + 2, self.t_prime, 0.0)]
        return found


CHAIN = Case(48, 1, 48, U=4.0, t=0.5, time=48.0, error=3e-3)
LADDER = Case(16, 2, 30, U=8.0, t=1.0, time=4.0, error=2e-2, t_rung=0.84, t_prime=-0.3, V=-1.25)


@cache
def _our_ground(case: Case) -> tuple:
    """Return H, and the lowest state from a few starts, as the start for every bond dimension."""
    chain_of = {"lattice.sites": case.sites, "model.t": case.t, "model.U": case.U}
    data = job("benchmarks/speed_ladder.toml")
    if case.legs == 1:
        data = job("benchmarks/chain32.toml", chain_of | {"model.electrons": [case.sites // 2] * 2})
    chain = choose_plan(Problem(read_job(data)), 2**34).terms()[0].backend.chain
    h = build_hamiltonian(None, chain)
    dmrg = Dmrg(h.blocks, chain.hopping, Truncation(60, 1e-10), 1e-5, 1e-4, explore=True)
    starts = (Starts(h, [])(chain.ground_sectors()[0], turn, 60, [], 0) for turn in range(4))
    return h, min(map(dmrg.run, starts), key=lambda found: found.energy).state


@cache
def _our_start(case: Case, bond: int) -> tuple:
    (h, start), limits = _our_ground(case), Truncation(bond, 1e-10)
    ground = Dmrg(h.blocks, h.chain.hopping, limits, 1e-6, 1e-5).run(start)
    print(f"our ground state, bond {bond}: {ground.energy:.4f}", flush=True)
    spin = h.chain.acting(S(case.centre, "+"), ground.state, case.centre)  # it stands for all three
    return fit([(1, spin, ground.state)], limits.fresh(), 0, 3), h.minus(ground.energy)


def ours(case: Case, bond: int, passes: int) -> Run:
    vector, excess = _our_start(case, bond)
    step, tolerance = case.time / SAMPLES, case.error / 2
    tdvp = Tdvp(case.t, step, passes, Truncation(bond, 1e-9), tolerance)
    started = time.perf_counter()
    saved = {"states": [tdvp.prepared(vector, excess)]}
    tdvp.advance(saved, excess, lambda _: None)
    seconds, (first, *later) = time.perf_counter() - started, saved["states"]
    return np.array([overlap(first, x) for x in later]) / overlap(first, first), seconds


class Block2:
    def __init__(self, case: Case, su2: bool, scratch: str) -> None:
        from pyblock2.driver.core import DMRGDriver, SymmetryTypes

        kind = (SymmetryTypes.SU2 if su2 else SymmetryTypes.SZ) | SymmetryTypes.CPX
        self.case, self.su2, self.start = case, su2, cache(self._start)
        self.driver = DMRGDriver(scratch=scratch, symm_type=kind, n_threads=1, stack_mem=4 << 30)
        self.driver.initialize_system(n_sites=case.sites, n_elec=case.electrons, spin=0)

    def _mpo(self, offset: float):
        case, terms = self.case, self.driver.expr_builder()
        for i in range(case.sites):
            terms.add_term(
                *(("((C+(C+D)0)1+D)0", [i] * 4) if self.su2 else ("cdCD", [i] * 4)), case.U
            )
        for i, j, t, V in case.bonds:
            for pair in ["(C+D)0"] if self.su2 else ["cd", "CD"]:
                terms.add_term(pair, [i, j, j, i], [-t * (2**0.5 if self.su2 else 1)] * 2)
            for four in ["((C+D)0+(C+D)0)0"] if self.su2 else ["cdcd", "cdCD", "CDcd", "CDCD"]:
                if V:
                    terms.add_term(four, [i, i, j, j], V * (2 if self.su2 else 1))
        terms.add_const(offset)
        return self.driver.get_mpo(terms.finalize(), iprint=0)

    def _start(self, bond: int) -> tuple:
        driver, case = self.driver, self.case
        filling = np.ones(case.sites)  # the ground state has a hole at each end
        filling[[0, 1, -2, -1]] -= (case.sites - case.electrons) / 4
        ground = driver.get_random_mps(tag=f"g{bond}", bond_dim=bond, occs=list(filling))
        settings = {"bond_dims": [bond], "noises": [1e-4] * 8 + [0], "thrds": [1e-7], "tol": 1e-5}
        energy = driver.dmrg(self._mpo(0), ground, n_sweeps=20, iprint=0, **settings).real
        print(f"block2's ground state, bond {bond}: {energy:.4f}", flush=True)
        terms = driver.expr_builder()
        for pair, sign in [("(C+D)2", 1)] if self.su2 else [("cd", 1), ("CD", -1)]:
            terms.add_term(pair, [case.centre] * 2, sign)
        triplet = driver.bw.SX(0, 2, 0) if self.su2 else None
        spin = driver.get_mpo(terms.finalize(), iprint=0, left_vacuum=triplet)
        vector = driver.get_random_mps(
            tag=f"v{bond}", bond_dim=bond, center=ground.center, left_vacuum=spin.left_vacuum
        )
        driver.multiply(vector, spin, ground, n_sweeps=8, tol=0, iprint=0)
        return vector, self._mpo(-energy)

    def __call__(self, method: str, bond: int, passes: int) -> Run:
        (vector, excess), driver = self.start(bond), self.driver
        state, seconds, values, unit = vector, 0.0, [], driver.get_identity_mpo()
        for k in range(SAMPLES):
            started = time.perf_counter()
            state = driver.td_dmrg(
                excess,
                state,
                target_t=1j * self.case.time / SAMPLES,
                n_steps=passes // 2,
                final_mps_tag=f"t{k}",
                te_type=method,
                bond_dims=[bond],
            )
            seconds += time.perf_counter() - started
            values.append(driver.expectation(vector, unit, state))
        return np.array(values) / driver.expectation(vector, unit, vector), seconds


@cache
def _tenpy_start(case: Case, bond: int) -> tuple:
    from tenpy import MPS, Chain, CouplingModel, MPOModel, SpinHalfFermionSite, TwoSiteDMRGEngine

    site = SpinHalfFermionSite("N", "Sz")
    terms = CouplingModel(lattice := Chain(case.sites, site, bc="open", bc_MPS="finite"))
    terms.add_onsite(case.U, 0, "NuNd")
    for i, j, t, V in case.bonds:
        for create, remove in (("Cdu", "Cu"), ("Cdd", "Cd")):
            terms.add_local_term(-t, [(create, [i, 0]), (remove, [j, 0])], plus_hc=True)
        if V:
            terms.add_local_term(V, [("Ntot", [i, 0]), ("Ntot", [j, 0])])
    model = MPOModel(lattice, terms.calc_H_MPO())
    states = [("up", "down")[sum(divmod(j, case.legs)) % 2] for j in range(case.sites)]
    if case.electrons < case.sites:
        states[0] = states[-2] = "empty"
    psi = MPS.from_product_state([site] * case.sites, states, unit_cell_width=case.sites)
    options = {"trunc_params": {"chi_max": bond}, "mixer": True, "max_E_err": 1e-6}
    options |= {"max_trunc_err": None, "max_sweeps": 12, "mixer_params": {"disable_after": 5}}
    TwoSiteDMRGEngine(psi, model, options).run()
    energy = model.H_MPO.expectation_value(psi).real
    psi.apply_local_op(case.centre, "Sz", unitary=False, renormalize=True)
    return psi, energy, model, terms


def tenpy(case: Case, method: str, bond: int, passes: int) -> Run:
    from tenpy import NearestNeighborModel, TEBDEngine, TwoSiteTDVPEngine

    vector, energy, model, terms = _tenpy_start(case, bond)
    state, seconds, values, steps = vector.copy(), 0.0, [], passes // 2
    options = {"dt": case.time / SAMPLES / steps, "N_steps": steps}
    options |= {"trunc_params": {"chi_max": bond, "svd_min": 1e-5}}
    if method == "TDVP":
        options |= {"lanczos_params": {"P_tol": 1e-5, "N_max": 40}, "max_dt": 10.0}
        engine = TwoSiteTDVPEngine(state, model, options)
    else:
        bonds = NearestNeighborModel(model.lat, terms.calc_H_bond())
        engine = TEBDEngine(state, bonds, options | {"order": 4, "max_delta_t": None})
    for k in range(SAMPLES):
        started = time.perf_counter()
        engine.run()
        seconds += time.perf_counter() - started
        values.append(vector.overlap(state) * np.exp(1j * energy * case.time * (k + 1) / SAMPLES))
    return np.array(values), seconds


def _fastest(
    case: Case, exact: np.ndarray, ways: dict[str, Callable[[int], Run]], patience: float
) -> tuple[float, str]:
    """Raise the bond of each way until it is right, or slower than the best so far."""
    best, least, note = np.inf, np.inf, "did not reach the error; a lower bound"
    hopeless = set()
    for name, run in ways.items():
        for bond in () if (method := name.split()[0]) in hopeless else BONDS:
            values, seconds = run(bond)
            error = np.abs(values - exact).max()
            print(f"{name}, bond {bond}: {seconds:.1f} s, error {error:.1e}", flush=True)
            if error <= case.error and seconds < best:
                best, note = seconds, f"{name}, bond {bond}, error {error:.1e}"
            if error <= case.error or seconds > min(best, patience):
                least = min(least, seconds)
                hopeless |= {method} if bond == BONDS[0] else set()  # more passes take longer still
                break
    return min(best, least), note


def _compared(name: str, case: Case, passes: tuple[int, ...]) -> Iterator[Row]:
    def ways(run: Callable[..., Run], label: str = "TDVP", counts: tuple = passes) -> dict:
        return {f"{label} in {SAMPLES * n} passes": partial(run, passes=n) for n in counts}

    ours(case, BONDS[0], 2)  # this compiles the kernels
    exact = ours(case, 101 if case.legs == 1 else 228, 2 * passes[-1])[0]
    seconds, note = _fastest(case, exact, ways(partial(ours, case)), np.inf)
    yield Row(f"{name}, one vector to {case.error:g} (s)", seconds, note=note)

    def row(peer: str, tried: dict, least: float = 1) -> Row:
        theirs, note = _fastest(case, exact, tried, _PATIENCE * seconds)
        return Row(f"{name}, {peer} over ours", theirs / seconds, low=least, note=note)

    for su2 in (False, True):
        with tempfile.TemporaryDirectory() as scratch:
            peer = Block2(case, su2, scratch)
            targeted = ways(partial(peer, "rk4"), "RK4", (4 * passes[-1],))
            tried = ways(partial(peer, "tdvp")) | targeted
            yield row("block2" + " with SU(2)" * su2, tried, 3 if su2 and case is LADDER else 1)
    gates = ways(partial(tenpy, case, "TEBD"), "TEBD", (24, 48)) if case.legs == 1 else {}
    yield row("TeNPy", ways(partial(tenpy, case, "TDVP")) | gates)


def evolution() -> Iterator[Row]:
    with single_threaded_blas:
        yield from _compared("chain", CHAIN, (6, 12))
        yield from _compared("ladder", LADDER, (2, 4))
