"""The operators from which users, and the models, build all others."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.model._operator import Operator, from_products, total
from mpsrixs.model._shells import REAL_D, angular_momentum, chopped
from mpsrixs.model._sites import (
    BOSON,
    CREATE,
    D_ORBITALS,
    DESTROY,
    NAMED,
    NUMBER,
    ORBITAL_NAMES,
    SPIN_DOWN,
    SPIN_NAMES,
    SPIN_UP,
)

SpinOperator = Callable[[int, str], Operator]  # of a site and a component

_ORBITALS = [name.lower() for name in ORBITAL_NAMES]
SHELLS = {
    "d": D_ORBITALS,
    "t2g": ("zx", "yz", "xy"),
    "eg": ("z2", "x2y2"),
    "ligands": ORBITAL_NAMES[len(D_ORBITALS) :],
}


def _site(site: int) -> int:
    if not isinstance(site, numbers.Integral) or site < 0:
        raise InputError(f"site {site!r} is out of range. Sites are whole numbers, from 0.")
    return int(site)


def _spelt(name: Any) -> str:
    return str(name).lower().replace("-", "").replace("xz", "zx")


def _orbital(name: Any) -> int:
    if _spelt(name) not in _ORBITALS:
        raise InputError(
            f"orbital {name!r} is unknown. {suggest(name, ORBITAL_NAMES)} n and S also take "
            f"{', '.join(SHELLS)}."
        )
    return _ORBITALS.index(_spelt(name))


def _each(orbital: str | None) -> tuple[str | None, ...]:
    return SHELLS.get(str(orbital).lower(), (orbital,))


def _single(site: int, spin: Any, orbital: str | None, kind: int) -> Operator:
    site = _site(site)
    if str(spin).lower() not in SPIN_NAMES:
        raise InputError(f"spin {spin!r} is unknown. Use 'up' or 'down'.")
    first = 0 if orbital is None else NAMED + 2 * _orbital(orbital)
    return Operator({((first + SPIN_NAMES.index(spin.lower()), site, kind),): 1})


def c(site: int, spin: str, orbital: str | None = None) -> Operator:
    """Remove an electron of spin "up" or "down" from a site, counted from 0.

    In a multiplet model, name the orbital: "z2", "zx", "yz", "x2y2", "xy", or a ligand's "L_xy".
    """
    return _single(site, spin, orbital, DESTROY)


def cdag(site: int, spin: str, orbital: str | None = None) -> Operator:
    """Add an electron of spin "up" or "down" to a site, counted from 0. See `c` for `orbital`."""
    return _single(site, spin, orbital, CREATE)


def n(site: int, spin: str | None = None, orbital: str | None = None) -> Operator:
    """Count the electrons on a site: those of one spin, or all.

    `orbital` is as for `c`, or "d", "t2g", "eg" or "ligands". It may stand in place of the spin.
    """
    if orbital is None and _spelt(spin) in (*SHELLS, *_ORBITALS):
        spin, orbital = None, spin
    spins = SPIN_NAMES if spin is None else [spin]
    return total(_single(site, s, each, NUMBER) for s in spins for each in _each(orbital))


def b(site: int) -> Operator:
    """Remove a phonon from a site. The job needs `model.phonons`."""
    return Operator({((BOSON, _site(site), DESTROY),): 1})


def bdag(site: int) -> Operator:
    """Add a phonon to a site. The job needs `model.phonons`."""
    return Operator({((BOSON, _site(site), CREATE),): 1})


def _component(raising: Operator, z: Operator, component: str, name: str) -> Operator:
    components = {
        "x": (raising + raising.dagger()) / 2,
        "y": (raising - raising.dagger()) / 2j,
        "z": z,
        "+": raising,
        "-": raising.dagger(),
    }
    if str(component).lower() not in components:
        raise InputError(f"{name} component {component!r} is unknown. Use x, y, z, '+' or '-'.")
    return components[component.lower()]


def electron_spin(site: int, component: str, orbital: str | None = None) -> Operator:
    raising = total(cdag(site, "up", each) * c(site, "down", each) for each in _each(orbital))
    z = (n(site, "up", orbital) - n(site, "down", orbital)) / 2
    return _component(raising, z, component, "spin")


def local_spin(site: int, component: str) -> Operator:
    """Return a spin of any size in Schwinger bosons: S+ = a+ b, and Sz = (a+ a - b+ b) / 2."""

    def moving(source: int, target: int) -> Operator:
        return from_products([(1, [(target, _site(site), CREATE), (source, _site(site), DESTROY)])])

    z = (moving(SPIN_UP, SPIN_UP) - moving(SPIN_DOWN, SPIN_DOWN)) / 2
    return _component(moving(SPIN_DOWN, SPIN_UP), z, component, "spin")


def L(site: int, component: str) -> Operator:
    """Return the orbital angular momentum of an ion's d shell, with components as for `S`."""
    x, y, z = chopped(REAL_D.conj().T @ angular_momentum(2) @ REAL_D)

    def summed(matrix: Any) -> Operator:
        return total(
            matrix[i, j] * cdag(site, spin, D_ORBITALS[i]) * c(site, spin, D_ORBITALS[j])
            for i, j in np.argwhere(matrix)
            for spin in SPIN_NAMES
        )

    return _component(summed(x + 1j * y), summed(z), component, "orbital")
