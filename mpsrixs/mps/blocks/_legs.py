"""The quantum numbers of a tensor's small indices (legs): physical states, and MPO channels.

A "key" is a tuple of charges such as (N_up, N_down), packed into one integer. A bond's sectors have
the keys of all sites to its left, and a leg lists what each of its values adds to that key.

With SU(2) a bond's sector holds whole multiplets of spin j, and its key is that of their top
states, so that 2 j = N_up - N_down. A state is then expanded in the orthonormal basis of all paths
(j_0, j_1, j_2, ...) by which the sites' spins can be coupled one after another, which chemists know
as the genealogical basis. A site of spin s takes j to j + m, with m from s down to -s. So the legs
have the same keys as without SU(2), and overlaps, sums and truncations are the same operations.
Only two things differ:

- The step m needs 2 j >= s - m, with none of these spins doubled. The leg's entry holds that limit
  above its key, and blocks that break it do not exist.
- The entries of an MPO depend on j (`_recoupling.py`).
"""

from collections.abc import Iterable
from functools import cache, lru_cache, reduce

from mpsrixs.mps.blocks._plans import BASE, LIMIT, key_in, limit_in, opposite, twice_spin

Leg = tuple[int, ...]
NO_LEG: Leg = (0,)
_MOST_CHARGES = 3


def key_of(charge: Iterable[int]) -> int:
    """Pack a tuple of charges into one integer, such that key(a + b) = key(a) + key(b)."""
    return reduce(lambda key, part: key * BASE + int(part), charge, 0)


@lru_cache(maxsize=BASE)
def unpacked(key: int, count: int = _MOST_CHARGES) -> tuple[int, ...]:
    """Return the tuple of `count` charges in a key, or in an entry of a leg."""
    if not count:
        return ()
    rest, last = divmod(int(key) + BASE // 2, BASE)
    return *unpacked(rest, count - 1), last - BASE // 2


@cache
def keys_of(leg: Leg) -> Leg:
    """Return what each value of a leg adds to a bond's key."""
    return tuple(map(key_in, leg))


def steps_from(key: int, leg: Leg) -> list[int]:
    """Return the keys to which a leg leads from a bond's key."""
    return [key + key_in(x) for x in leg if not limit_in(x) or twice_spin(key) >= limit_in(x) - 1]


def multiplet(particles: int, spin: int) -> Leg:
    """Return the leg of one SU(2) multiplet, with so many particles and twice this spin."""
    top = key_of([(particles + spin) // 2, (particles - spin) // 2])
    lowered = (top + k * key_of([-1, 1]) + (k + 1) * LIMIT for k in range(spin + 1))
    return tuple(lowered) if spin else (top,)


@cache
def multiplets(leg: Leg) -> list[tuple[slice, int]]:
    """Return where each multiplet lies among the values of a leg, and twice its spin."""
    tops = [(k, twice_spin(key_in(entry))) for k, entry in enumerate(leg) if limit_in(entry) < 2]
    return [(slice(k, k + spin + 1), spin) for k, spin in tops]


def has_multiplets(*legs: Leg) -> bool:
    return any(keys_of(leg) != leg for leg in legs)


def _in_turn(first: int, second: int) -> int:
    """Return the entry for two steps, with the limit that both together set."""
    later = limit_in(second) and limit_in(second) - twice_spin(key_in(first))
    return key_in(first) + key_in(second) + max(limit_in(first), later) * LIMIT


@cache
def joined(*legs: Leg) -> Leg:
    """Fuse physical or MPO indices into one. Their keys add, and the last index runs fastest."""
    return reduce(lambda one, other: tuple(_in_turn(a, b) for a in one for b in other), legs)


@cache
def negated(leg: Leg) -> Leg:
    """Return a leg as it is seen from the bond on its right."""
    return tuple(map(opposite, leg))
