"""The operators from which users, and the models, build all others."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.model._operator import Operator, from_products, total
from mpsrixs.model._shells import LETTERS, angular_momentum, in_real_orbitals
from mpsrixs.model._sites import (
    BOSON,
    CREATE,
    DESTROY,
    NUMBER,
    ORBITAL_GROUPS,
    ORBITAL_NAMES,
    ORBITAL_OF_MODE,
    SPIN_DOWN,
    SPIN_NAMES,
    SPIN_UP,
)

SpinOperator = Callable[[int, str], Operator]  # of a site and a component


def _site(site: int) -> int:
    if not isinstance(site, numbers.Integral) or site < 0:
        raise InputError(f"site {site!r} is out of range. Sites are whole numbers, from 0.")
    return int(site)


def _spelt(name: Any) -> str:
    return str(name).lower().replace("-", "").replace("xz", "zx")


_ORBITALS = {_spelt(name): name for name in ORBITAL_NAMES}
_MODES = {named: mode for mode, named in ORBITAL_OF_MODE.items()}


def orbitals_named(name: Any) -> tuple[str, ...]:
    """Return the orbitals of a group, the one orbital that a spelling stands for, or none."""
    single = (_ORBITALS[_spelt(name)],) if _spelt(name) in _ORBITALS else ()
    return ORBITAL_GROUPS.get(str(name).lower(), single)


def _mode(orbital: Any, spin: int) -> int:
    if _spelt(orbital) not in _ORBITALS:
        raise InputError(
            f"orbital {orbital!r} is unknown. {suggest(orbital, ORBITAL_NAMES)} n and S also take "
            f"{', '.join(ORBITAL_GROUPS)}."
        )
    return _MODES[_ORBITALS[_spelt(orbital)], spin]


def _each(orbital: str | None) -> tuple[str | None, ...]:
    return orbitals_named(orbital) or (orbital,)


def _single(site: int, spin: Any, orbital: str | None, kind: int) -> Operator:
    site = _site(site)
    if str(spin).lower() not in SPIN_NAMES:
        raise InputError(f"spin {spin!r} is unknown. Use 'up' or 'down'.")
    s = SPIN_NAMES.index(spin.lower())
    return Operator({((s if orbital is None else _mode(orbital, s), site, kind),): 1})


def c(site: int, spin: str, orbital: str | None = None) -> Operator:
    """Remove an electron of spin "up" or "down" from a site, counted from 0.

    In a multiplet model, name the orbital, such as "xy", "px", "fz3" or a ligand's "L_xy".
    """
    return _single(site, spin, orbital, DESTROY)


def cdag(site: int, spin: str, orbital: str | None = None) -> Operator:
    """Add an electron of spin "up" or "down" to a site, counted from 0. See `c` for `orbital`."""
    return _single(site, spin, orbital, CREATE)


def n(site: int, spin: str | None = None, orbital: str | None = None) -> Operator:
    """Count the electrons on a site: those of one spin, or all.

    `orbital` is as for `c`, or "p", "d", "f", "t2g", "eg" or "ligands". It may replace the spin.
    """
    if orbital is None and orbitals_named(spin):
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


def L(site: int, component: str, shell: str = "d") -> Operator:
    """Return the orbital angular momentum of an ion's "p", "d" or "f" shell, in its own axes.

    The components are as for `S`.
    """
    if (letter := str(shell).lower()) not in ("p", "d", "f"):
        raise InputError(f"L has the unknown shell {shell!r}. Use p, d or f.")
    ell, names = LETTERS.index(letter), ORBITAL_GROUPS[letter]
    x, y, z = in_real_orbitals(angular_momentum(ell), ell)

    def summed(matrix: Any) -> Operator:
        return total(
            matrix[i, j] * cdag(site, spin, names[i]) * c(site, spin, names[j])
            for i, j in np.argwhere(matrix)
            for spin in SPIN_NAMES
        )

    return _component(summed(x + 1j * y), summed(z), component, "orbital")
