"""mpsrixs changes nothing inside quimb, and reads a quimb state as it is at that moment."""

import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import ROOT

from mpsrixs.mps.blocks._legs import key_of
from mpsrixs.mps.blocks._state import MultiTargetMps, legs_of, random_state
from mpsrixs.mps.blocks._tensor import as_left
from mpsrixs.mps.on_quimb._algebra import overlap
from mpsrixs.mps.on_quimb._convert import (
    family_blocks,
    family_to_quimb,
    site_operator,
    to_blocks,
    to_quimb,
)

pytestmark = pytest.mark.filterwarnings("ignore:Couldn't import `kahypar`")


def python(code, **variables):
    environment = os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"} | variables
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


SNAPSHOT = """
import sys
import quimb.tensor as qtn
from numba.extending import is_jitted

def snapshot():
    found = {}
    for module in [m for name, m in sys.modules.items() if name.split(".")[0] == "quimb"]:
        for name, value in vars(module).items():
            place = module.__name__, name
            if callable(value):
                found[place] = value
            if is_jitted(value):
                found[*place, "cache"] = value._cache
                found[*place, "files"] = getattr(value._cache, "_cache_file", None)
            if isinstance(value, type) and value.__module__.startswith("quimb"):
                found |= {(*place, k): v for k, v in vars(value).items() if k != "__slotnames__"}
            if isinstance(value, dict) and not name.startswith("__"):
                found |= {(*place, k): v for k, v in value.items() if callable(v)}
    return found

before = snapshot()
assert ("quimb.tensor.decomp", "svd_truncated_numba", "cache") in before
assert ("quimb.tensor.decomp", "_SPLIT_VALUES_FNS", "svd") in before

import mpsrixs
from helpers import chain

job = chain(4, [2, 2], channels=["spin-flip"], solver={"backend": "mps", "max_bond": 12})
mpsrixs.run(job)
state, hamiltonian = mpsrixs.quimb_ground_state(job)
assert mpsrixs.solve_shifted(hamiltonian, state, [9j], rtol=1e-3).converged

after = snapshot()
assert not (changed := [key for key, value in before.items() if after[key] is not value]), changed
modules = {key[0] for key in before}
assert not (added := [key for key in after.keys() - before.keys() if key[0] in modules]), added
x = qtn.MPS_rand_state(4, 2)
for module in (qtn, qtn.tn1d.core, qtn.tnag.core):
    assert abs(module.tensor_network_ag_sum(tna=x, tnb=x).norm() - 2) < 1e-12
"""


def test_after_a_run_every_part_of_quimb_is_the_object_that_it_was():
    python(SNAPSHOT)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on file sizes is Linux's")
def test_a_damaged_or_unwritable_cache_of_quimb_does_not_stop_a_call(tmp_path):
    code = """
import os, pathlib, resource
import numba, numpy as np, pytest
from quimb.tensor import decomp
from mpsrixs.mps.on_quimb._space import despite_bad_cache

def fresh():
    return numba.njit(cache=True)(decomp.dag_numba.py_func)

x, folder = np.eye(2), pathlib.Path(os.environ["KERNELS"])
numba.config.CACHE_DIR = str(folder)
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
with pytest.raises(OSError):
    fresh()(x)
assert (despite_bad_cache(fresh(), x) == x).all()
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
fresh()(x)
for ending in ("nbi", "nbc"):
    (path,) = folder.rglob(f"*dag_numba*.{ending}")
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(Exception, match="truncated|Ran out"):
        fresh()(x)
    assert (despite_bad_cache(fresh(), x) == x).all()
with pytest.raises(ZeroDivisionError):
    despite_bad_cache(divmod, 1, 0)
"""
    python(code, KERNELS=str(tmp_path))


SITES = {  # the charges of a site's states, and the mean charge on a site
    "two charges": ([(0, 0), (1, 0), (0, 1), (1, 1)], [0.5, 0.5]),
    "equal charges": ([(0,), (1,), (1,), (2,)], [1]),
    "equal charges apart": ([(1,), (0,), (2,), (1,)], [1]),
    "no charge": ([(0,)] * 4, [0]),
}
WEIGHTS = np.array([0.0, 2.0, -3.0, 0.5])


@pytest.fixture(params=SITES)
def blocks(request):
    charges, mean = SITES[request.param]
    legs = (tuple(map(key_of, charges)),) * 4
    return random_state(legs, key_of(4 * np.array(mean)), np.array([mean] * 4), seed=3, spread=1)


def dense(state):
    """Contract the blocks to the amplitudes [s0, s1, s2, s3]."""
    rows = {((), 0): np.ones((1, 1))}
    for tensor in map(as_left, state):
        rows = {
            ((*states, s), right): row @ block
            for (states, key), row in rows.items()
            for left, s, right, block in tensor.blocks()
            if left == key
        }
    amplitudes = np.zeros((4,) * 4, complex)
    for (states, _), row in rows.items():
        amplitudes[states] = row.item()
    return amplitudes


def write_into(tensor):
    for block in getattr(tensor.data, "blocks", {0: tensor.data}).values():
        block *= 3


CHANGES = {  # each multiplies the state by 3
    "multiply_": lambda x: x.multiply_(3),
    "*=": lambda x: x.__imul__(3),
    "modify": lambda x: x[2].modify(data=3 * x[2].data),
    "*= on an array": lambda x: x[1].data.__imul__(3),
    "write": lambda x: write_into(x[1]),
    "write at an end": lambda x: write_into(x[3]),
    "exponent": lambda x: setattr(x, "exponent", np.log10(3)),
    "equalize_norms_": lambda x: x.multiply_(3).equalize_norms_(1.0),
    "+=": lambda x: x.__iadd__(2 * x),
}
ROUTES = {
    "itself": lambda x: x,
    "copy": lambda x: x.copy(),
    "deep copy": copy.deepcopy,
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("route", ROUTES)
def test_a_state_changed_in_place_gives_the_changed_blocks(blocks, change, route):
    expected, state = 3 * dense(blocks), ROUTES[route](to_quimb(blocks))
    digests = [tensor.digest for tensor in to_blocks(state)]
    CHANGES[change](state)
    np.testing.assert_allclose(dense(to_blocks(state)), expected, atol=1e-12)
    np.testing.assert_allclose(dense(to_blocks(ROUTES[route](state))), expected, atol=1e-12)
    assert overlap(state, state) == pytest.approx(np.linalg.norm(expected) ** 2)
    assert digests != [tensor.digest for tensor in to_blocks(state)]


@pytest.mark.parametrize("contract", [True, False])
def test_a_gate_and_a_new_gauge_are_read(blocks, contract):
    state, expected = to_quimb(blocks), dense(blocks)
    tensors = to_blocks(state.canonicalize_(2))
    assert np.linalg.norm(tensors[2].data) == pytest.approx(np.linalg.norm(expected))
    state.gate_(site_operator(np.diag(WEIGHTS), legs_of(blocks), 3, 0), 3, contract=contract)
    assert legs_of(to_blocks(state)) == legs_of(blocks)
    np.testing.assert_allclose(dense(to_blocks(state)), expected * WEIGHTS, atol=1e-12)


@pytest.mark.parametrize("change", ["multiply_", "write", "exponent"])
@pytest.mark.parametrize("route", ROUTES)
def test_a_family_changed_in_place_gives_the_changed_members(blocks, change, route):
    centres = np.random.default_rng(5).normal(size=(2, len(blocks[1].data)))
    family = MultiTargetMps(blocks, 1, centres)
    expected = [3 * dense(member) for member in family.members()]
    network = ROUTES[route](family_to_quimb(family))
    CHANGES[change](network)
    found = list(map(dense, family_blocks(network).members()))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_plain_states_and_ours_can_be_added_in_either_order(blocks):
    ours = to_quimb(blocks)
    plain = 3 * ours.view_as(qtn.MatrixProductState)
    sums = [plain + ours, ours + plain, plain - ours, ours - plain, ours.add_MPS(plain) + plain]
    found = [total.overlap(ours) / ours.norm() ** 2 for total in sums]
    assert found == pytest.approx([4, 4, 2, -2, 7])
