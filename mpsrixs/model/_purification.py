"""A thermal ensemble as one pure state (thermofield dynamics; Takahashi and Umezawa, 1975).

Every site gets a copy, its ancilla. With the two maximally entangled in the state |I>, the state
exp(-H / 2T) |I> gives the thermal mean of every operator on the physical sites. Any such operator
acts on |I> as its `transposed` does on the ancillas. So the Liouvillian L = H - H^T annihilates the
thermal state, and measures the energy that a probe has added to it.

|I> is chosen so that each site and its ancilla form a singlet with fixed charges:

    electrons           (c+_up + d+_up) (c+_down + d+_down) |0>
    a spin S            (a+_up b+_down - a+_down b+_up)^(2S) |0>,  in Schwinger bosons
    a phonon            sum_n |n, n>
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mpsrixs.model._operator import Factor, Operator, from_products, terms_of, without_numbers
from mpsrixs.model._sites import BOSON, MODES, Fixed, LocalSpace, ancilla_mode


def _mate(space: LocalSpace, state: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """Return the sign and the ancilla's state that go with a physical state in |I>."""
    if MODES[space.modes[0]].fermionic:
        return -1 if state == (0, 1) else 1, tuple(1 - count for count in state)
    return (-1) ** sum(state[1:]), state[::-1]


def ancilla_space(space: LocalSpace, fixed: Fixed) -> LocalSpace:
    """Return the states of a site's ancilla, with each multiplet listed from its top."""
    states = (_mate(space, state)[1] for state in space.states)
    modes = tuple(ancilla_mode(mode, fixed) for mode in space.modes)
    return LocalSpace(modes, tuple(sorted(states, key=lambda state: (sum(state), state[::-1]))))


def pair_state(space: LocalSpace) -> NDArray[np.float64]:
    """Return the amplitudes [physical state, ancilla's state] of |I> on one site."""
    others = ancilla_space(space, Fixed.NONE).states
    amplitudes = np.zeros((len(others), len(others)))
    for k, (sign, other) in enumerate(_mate(space, state) for state in space.states):
        amplitudes[k, others.index(other)] = sign
    return amplitudes


def transposed(operator: Operator, modes: Sequence[int], fixed: Fixed) -> Operator:
    """Return the operator on the ancillas that acts on |I> as this one does.

    `modes` are the up and the down mode of the sites.
    """

    def copy(mode: int, site: int, kind: int) -> tuple[int, Factor]:
        if MODES[mode].fermionic:  # c = d and c+ = -d+
            return -kind, (ancilla_mode(mode, fixed), site, kind)
        other = mode if mode == BOSON else modes[1 - modes.index(mode)]
        return -1 if mode == modes[1] else 1, (ancilla_mode(other, fixed), site, -kind)

    products = []
    for term, amplitude in terms_of(operator).items():
        copies = [copy(*factor) for factor in reversed(without_numbers(term))]
        fermions = sum(MODES[mode].fermionic for _, (mode, _, _) in copies)
        sign = (-1) ** (fermions // 2 + sum(each < 0 for each, _ in copies))
        products.append((sign * amplitude, [factor for _, factor in copies]))
    return from_products(products)
