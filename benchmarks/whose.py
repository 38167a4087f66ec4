"""The same three steps by quimb and by the block kernels, on the states of a real job."""

from collections.abc import Iterator

from measure import Row, best_time, job

import mpsrixs
from mpsrixs.driver._plan import choose_plan
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job
from mpsrixs.mps.blocks import _environment, _sweep
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.on_quimb import _algebra
from mpsrixs.mps.on_quimb._convert import mpo_to_quimb, to_blocks, to_quimb
from mpsrixs.operators import S

BOND, TERMS = 68, 16  # as in the last level of the job, whose sums have a term for each core hole


def quimb_steps() -> Iterator[Row]:
    data = job("benchmarks/chain32.toml", {"solver.max_bond": BOND, "solver.symmetry": "abelian"})
    ground, hamiltonian = mpsrixs.quimb_ground_state(data)
    chain = choose_plan(Problem(read_job(data)), 2**34).terms()[0].backend.chain
    spins = (mpo_to_quimb(chain.mpo_of(S(j, "z"))) for j in range(TERMS))
    states, mpo = [_algebra.applied(spin, ground) for spin in spins], chain.mpo_of()
    blocks, limits = list(map(to_blocks, states)), Truncation(BOND, 1e-9)
    weights = [(-1.0) ** k for k in range(TERMS)]
    summands = [(weight, None, state) for weight, state in zip(weights, blocks, strict=True)]
    steps = {
        "overlap": (
            lambda: _algebra.overlap(*states[:2]),
            lambda: _environment.overlap(*blocks[:2]),
        ),
        f"add {TERMS} states and compress": (
            lambda: _algebra.compressed(_algebra.summed(weights, states), limits),
            lambda: _sweep.fit(summands, limits, 0, 3),
        ),
        "apply H and compress": (
            lambda: _algebra.compressed(_algebra.applied(hamiltonian, states[0]), limits),
            lambda: _sweep.fit([(1, mpo, blocks[0])], limits, 0, 3),
        ),
    }
    for name, pair in steps.items():
        theirs, ours = (best_time(step, 3) for step in pair)
        yield Row(f"{name}, quimb over blocks", theirs / ours, note=f"{theirs:.3f} s, {ours:.3f} s")
    yield Row("blocks to a quimb state (s)", best_time(lambda: to_quimb(blocks[0])))
