"""Clusters from Wannier90's files, which are written here as it writes them."""

import itertools
import tomllib

import numpy as np
import pytest
from helpers import error
from ion_jobs import changed, dimer

import mpsrixs
from mpsrixs.job._read import read_job

RNG = np.random.default_rng(3)
BLOCKS = np.round(RNG.normal(size=(3, 7, 7)) + 1j * RNG.normal(size=(3, 7, 7)), 1) / 8
# H[R][m, n] = <m, 0|H|n, R>, with the degeneracy of R.
H = {(0, 0, 0): (BLOCKS[0] + BLOCKS[0].conj().T, 1)}
for R, block, weight in (((1, 0, -1), BLOCKS[1], 4), ((0, 2, 0), BLOCKS[2], 2)):
    H |= {R: (block, weight), tuple(-r for r in R): (block.conj().T, weight)}
H |= {(0, 0, k): (0 * BLOCKS[0], 3) for k in range(-7, 8) if k}
FIRST, SECOND = [3, 1, 2], [5, 6, 7]


def hr_lines(h=H):
    weights, size = [f"{h[R][1]:5d}" for R in sorted(h)], len(h[0, 0, 0][0])
    lines = [" written on  1Jan2026 at 12:00:00 ", f"{size:12d}", f"{len(h):12d}"]
    lines += ["".join(weights[k : k + 15]) for k in range(0, len(h), 15)]
    for R, n, m in itertools.product(sorted(h), range(size), range(size)):
        value = h[R][0][m, n] * h[R][1]
        lines.append(
            "".join(f"{k:5d}" for k in (*R, m + 1, n + 1)) + f"{value.real:12.6f}{value.imag:12.6f}"
        )
    return lines


def from_file(path, **keys):
    wannier = {"file": path, "orbitals": [FIRST, SECOND], "cells": [[0, 1, 0], [1, 1, -1]]} | keys
    return changed(dimer(), "lattice", bonds=None, wannier=wannier)


def block(R, rows, columns):
    return H[R][0][np.ix_(np.subtract(rows, 1), np.subtract(columns, 1))]


def written(tmp_path, lines, end="\n"):
    (tmp_path / "x_hr.dat").write_bytes(end.join([*lines, ""]).encode())
    return tmp_path / "x_hr.dat"


def test_a_dimer_from_a_file_equals_the_same_typed_in(tmp_path):
    path = written(tmp_path, hr_lines())
    found = mpsrixs.run(from_file(path))
    fields = [block((0, 0, 0), own, own) for own in (FIRST, SECOND)]
    typed = changed(dimer(), "lattice", bonds=[[0, 1, -block((1, 0, -1), FIRST, SECOND)]])
    typed = changed(typed, "model", crystal_field={"ten_dq": 1.1, "matrix": fields})
    assert error(found.intensity, mpsrixs.run(typed).intensity) < 1e-10
    path.unlink()  # the result's job holds the numbers
    assert error(mpsrixs.run(tomllib.loads(found.job)).intensity, found.intensity) < 1e-12


def test_one_electron_has_the_levels_of_the_matrix(tmp_path):
    job = from_file(written(tmp_path, hr_lines()))
    found = mpsrixs.levels(job | {"model": {"kind": "multiplet", "shell": "t2g", "electrons": 1}})
    hop = block((1, 0, -1), FIRST, SECOND)
    matrix = np.block(
        [[block((0, 0, 0), FIRST, FIRST), hop], [hop.conj().T, block((0, 0, 0), SECOND, SECOND)]]
    )
    energies, states = np.linalg.eigh(matrix)
    np.testing.assert_allclose(found.energy + found.ground_energy, energies, atol=1e-12)
    np.testing.assert_allclose(
        found.occupation.values.reshape(6, 6), abs(states.T) ** 2, atol=1e-10
    )


def test_spinors_bring_their_own_coupling(tmp_path):
    """In zx, yz and xy, l is minus the matrices of a vector's rotations, in the order y, x, z."""
    ell = (
        1j
        * np.cross(np.eye(3)[:, None], np.eye(3)).transpose(2, 0, 1)[:, [1, 0, 2]][:, :, [1, 0, 2]]
    )
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    path = written(tmp_path, hr_lines({(0, 0, 0): (0.2 * sum(map(np.kron, ell, pauli)), 1)}))
    lattice = {
        "kind": "custom",
        "positions": [[0]],
        "wannier": {"file": path, "orbitals": [range(1, 7)]},
    }
    model = {"kind": "multiplet", "shell": "t2g", "electrons": 1, "zeta": -0.3}
    found = mpsrixs.levels({"lattice": lattice, "model": model})
    assert found.degeneracy.values.tolist() == [4, 2] and found.energy[1] == pytest.approx(0.15)
    with pytest.raises(mpsrixs.InputError, match="add it again"):
        mpsrixs.levels({"lattice": lattice, "model": model | {"ion": "Ti3+", "zeta": None}})


def spinor_dimer(exchange=0.0, noise=0.0):
    """Return H of two ions as [ion, orbital, spin] twice. Without `exchange`, T keeps it."""
    rng = np.random.default_rng(5)
    real, *vector = rng.normal(size=(4, 6, 6)) / 8
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    h = np.kron(real, np.eye(2)) + 0.5j * sum(map(np.kron, vector, pauli))
    h += exchange / 2 * np.kron(np.eye(6), 0.6 * pauli[0] + 0.8 * pauli[2]) + noise * rng.normal(
        size=(12, 12)
    )
    return np.round(h + h.conj().T, 6).reshape(2, 3, 2, 2, 3, 2)


IN_TURN, BY_ION, WHOLE_FILE = (0, 1, 2), (0, 2, 1), (2, 0, 1)  # the file's order of those axes
CONSECUTIVE, HALVES = [range(1, 7), range(7, 13)], [[1, 2, 3, 7, 8, 9], [4, 5, 6, 10, 11, 12]]


def spinor_job(tmp_path, h, axes, **keys):
    matrix = h.transpose(*axes, *np.add(axes, 3)).reshape(12, 12)
    job = from_file(written(tmp_path, hr_lines({(0, 0, 0): (matrix, 1)})), cells=None, **keys)
    return job | {"model": {"kind": "multiplet", "shell": "t2g", "electrons": 1, "zeta": 0.3}}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("exchange", [0, 0.02, 2])
@pytest.mark.parametrize(
    ("axes", "keys"),
    [
        (IN_TURN, {"orbitals": CONSECUTIVE}),
        (BY_ION, {"orbitals": CONSECUTIVE, "spin_order": "blocks"}),
        (WHOLE_FILE, {"orbitals": HALVES, "spin_order": "Blocks"}),
        (WHOLE_FILE, {"orbitals": [[1, 7, 2, 8, 3, 9], [4, 10, 5, 11, 6, 12]]}),
    ],
)
def test_spinors_in_any_order_equal_the_same_typed_in(tmp_path, axes, keys, exchange):
    h = spinor_dimer(exchange, noise=1e-3)
    job, blocks = spinor_job(tmp_path, h, axes, **keys), h.reshape(2, 6, 2, 6)
    typed = changed(job, "lattice", wannier=None, bonds=[[0, 1, -blocks[0, :, 1]]])
    typed = changed(typed, "model", crystal_field={"matrix": [blocks[0, :, 0], blocks[1, :, 1]]})
    np.testing.assert_allclose(mpsrixs.levels(job).energy, mpsrixs.levels(typed).energy, atol=1e-10)


@pytest.mark.parametrize("noise", [0, 3e-3])
@pytest.mark.parametrize(
    ("axes", "keys", "remedy"),
    [
        (BY_ION, {"orbitals": CONSECUTIVE}, 'Set .*spin_order = "blocks"'),
        (WHOLE_FILE, {"orbitals": HALVES}, 'Set .*spin_order = "blocks"'),
        (IN_TURN, {"orbitals": CONSECUTIVE, "spin_order": "blocks"}, 'Set .* = "interleaved"'),
        (WHOLE_FILE, {"orbitals": CONSECUTIVE}, "functions 1 and 7 .* not 1 and 2"),
        (WHOLE_FILE, {"orbitals": CONSECUTIVE, "spin_order": "blocks"}, "1 and 7 .* not 1 and 4"),
        (IN_TURN, {"orbitals": HALVES, "spin_order": "blocks"}, "1 and 2 .* not 1 and 7"),
    ],
)
def test_time_reversal_shows_a_wrong_order_of_spinors(tmp_path, axes, keys, remedy, noise):
    with pytest.warns(UserWarning, match=remedy):
        read_job(spinor_job(tmp_path, spinor_dimer(noise=noise), axes, **keys))


@pytest.mark.parametrize("orbitals", [HALVES, CONSECUTIVE])
def test_the_field_of_a_magnet_does_not_hide_a_wrong_order(tmp_path, orbitals):
    with pytest.warns(UserWarning, match='spin_order = "blocks"'):
        read_job(spinor_job(tmp_path, spinor_dimer(2, 1e-3), WHOLE_FILE, orbitals=orbitals))


def test_a_broken_link_to_the_shifts_is_not_passed_over(tmp_path):
    (tmp_path / "x_wsvec.dat").symlink_to("x_wsvec.dat")
    with pytest.raises(mpsrixs.InputError, match=r"Cannot read .*x_wsvec\.dat"):
        read_job(from_file(written(tmp_path, hr_lines())))


def test_the_shifts_of_a_coarse_mesh_are_applied(tmp_path):
    """On two k-points, R = 1 and -1 share one element, which belongs to the nearer image."""
    t, zero = np.zeros((6, 6)), np.zeros((6, 6))
    t[0, 3] = t[3, 0] = 0.4
    path = written(
        tmp_path, hr_lines({(0, 0, 0): (zero, 1), (1, 0, 0): (t / 2, 2), (-1, 0, 0): (t / 2, 2)})
    )
    job = from_file(path, orbitals=[[1, 2, 3], [4, 5, 6]], cells=[[0, 0, 0], [-1, 0, 0]])
    assert read_job(job).lattice.bonds[0][2][0][0] == -0.2
    lines = ["## written on  1Jan2026 at 12:00:00 with use_ws_distance=.true."]
    for R, m, n in itertools.product((-1, 0, 1), range(1, 7), range(1, 7)):
        shift = {(1, 1, 4): -2, (-1, 4, 1): 2}.get((R, m, n), 0)
        lines += [f"{R:5d}    0    0{m:5d}{n:5d}", "    1", f"{shift:5d}    0    0"]
    (tmp_path / "x_wsvec.dat").write_text("\n".join(lines))
    assert read_job(job).lattice.bonds[0][2][0][0] == -0.4
    (tmp_path / "x_wsvec.dat").write_text("\n".join(lines[:-3]))
    with pytest.raises(mpsrixs.InputError, match="lacks this element"):
        read_job(job)


def test_the_file_is_found_beside_the_job_and_read_in_any_spelling(tmp_path, job_file):
    plain = read_job(from_file(written(tmp_path, hr_lines())))
    lines = ["\t".join(line.replace("000 ", "000D0 ").split()) for line in hr_lines()]
    written(tmp_path, ["", *lines[1:], ""], "\r\n")
    job = from_file("x_hr.dat")
    del job["lattice"]["bonds"]
    job["spectrum"]["omega"] = job["spectrum"]["omega"].tolist()
    assert read_job(job_file(job)) == plain


def replaced(k, text):
    lines = hr_lines()
    return [*lines[:k], *([] if text is None else [text]), *lines[k + 1 :]]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (hr_lines()[:100], "line 100: the file ends here"),
        (replaced(1, "seven"), "line 2: expected the number of Wannier functions"),
        (replaced(4, "    0    1    1    1"), "line 5: expected 19 degeneracies"),
        (replaced(4, None), "line 5: expected 19 degeneracies"),
        (replaced(6, "   -1    0    1    2    1************    0.000000"), "line 7: expected R1"),
        (replaced(6, "   -1    0    1    2    1         NaN    0.000000"), "line 7: expected R1"),
        (replaced(6, hr_lines()[5]), "line 7: m and n must be a new pair"),
        (replaced(6, None), "line 54: R = .* has only 48"),
        (
            replaced(6, "   -1    0    1    2    1    9.000000    0.000000"),
            "lines 7 and .* not Hermitian",
        ),
        ([*hr_lines(), hr_lines()[-1]], "goes on after"),
        ([], "the file ends here"),
    ],
    ids=range(11),
)
def test_a_damaged_file_gets_its_line(tmp_path, lines, message):
    with pytest.raises(mpsrixs.InputError, match=message):
        read_job(from_file(written(tmp_path, lines)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"orbitals": [FIRST, [6, 7, 8]]}, "has 7 Wannier functions"),
        ({"orbitals": [[0, 1, 2], SECOND]}, "must be 1 or more"),
        ({"orbitals": [FIRST]}, "each of the 2 positions"),
        ({"orbitals": [FIRST, FIRST], "cells": None}, "twice in one cell"),
        ({"cells": [[0, 0, 0], [5, 5, 5]]}, "no lattice vector that leads"),
        ({"spin_order": "blocks"}, "is for spinors"),
        ({"spin_order": "block"}, "spin_order .*blocks"),
        ({"file": "none_hr.dat"}, "Cannot read the Wannier90 file"),
    ],
)
def test_a_wrong_choice_is_named(tmp_path, keys, message):
    with pytest.raises(mpsrixs.InputError, match=message):
        read_job(from_file(written(tmp_path, hr_lines()), **keys))
