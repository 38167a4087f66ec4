"""An operator as lookup tables, in which a basis state finds the few terms that act on it."""

import itertools
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ed_backend.engines.general._states import Slots
from mpsrixs.krylov._space import Array, ComplexArray, IndexArray, RealArray
from mpsrixs.model._operator import Operator, Term, by_site, net_change, odd, terms_of
from mpsrixs.model._sites import Charge

_Local = tuple[tuple[int, int], ...]  # a product of (mode, kind) on one slot
# (whether they change a state, up to two slots) -> the states of those -> the terms that act there
_Pairs = dict[tuple[int, ...], defaultdict[tuple[int, ...], list[int]]]


class Terms(NamedTuple):
    """An operator's terms, indexed in CSR format by the local states of two slots they act on."""

    keys: IndexArray  # [pair]: its first row, one slot and its stride, and the other slot
    starts: IndexArray
    listed: IndexArray
    spans: IndexArray  # [term]: its range of factors, and the first and last slot that it changes
    amplitudes: ComplexArray
    factors: IndexArray  # [factor]: its slot, its table, and whether it is odd
    # [table, state]: the column and value of the one nonzero in each row of a one-slot operator
    sources: IndexArray
    sizes: RealArray


def _by_slot(slots: Slots, term: Term) -> dict[int, _Local]:
    found: defaultdict[int, _Local] = defaultdict(tuple)
    for mode, site, kind in term:
        found[slots.slot(mode, site)] += ((mode, kind),)
    return dict(sorted(found.items()))


def _integers(rows: list, *shape: int) -> IndexArray:
    return np.array(rows, dtype=np.int64).reshape(-1, *shape)


def _index(slots: Slots, pairs: _Pairs) -> tuple[IndexArray, IndexArray, IndexArray]:
    """Flatten the lists of terms for each pair of slots to `keys`, `starts` and `listed`."""
    spaces, keys, starts, listed = slots.spaces, [], [0], list[int]()
    for (_, *pair), lists in pairs.items():
        first, second = (pair * 2 or [0, 0])[:2]
        stride = len(spaces[second].states) if len(pair) == 2 else 0
        keys.append((len(starts) - 1, first, stride, second))
        ranges = [range(len(spaces[slot].states)) for slot in pair or [0]]
        for states in itertools.product(*ranges):
            listed += lists.get(states[: len(pair)], [])
            starts.append(len(listed))
    return _integers(keys, 4), _integers(starts), _integers(listed)


@lru_cache(maxsize=64)
def compiled(slots: Slots, operator: Operator) -> Terms:
    tables, order = _unweighted(slots, tuple(terms_of(operator)))
    amplitudes = np.array([*terms_of(operator).values()], dtype=complex)
    return tables._replace(amplitudes=tables.amplitudes * amplitudes[order])


@lru_cache(maxsize=64)
def _unweighted(slots: Slots, terms: tuple[Term, ...]) -> tuple[Terms, IndexArray]:
    """Return the tables for amplitudes of 1, which a fit can reuse, and the terms' order there."""
    spaces, width = slots.spaces, max(len(space.states) for space in slots.spaces)
    tables: dict[tuple[int, _Local], int] = {}
    sources, sizes = list[Array](), list[Array]()
    spans, amplitudes, factors = list[tuple[int, ...]](), [], list[tuple[int, int, int]]()
    pairs: _Pairs = {}

    def table_of(slot: int, product: _Local) -> int:
        if (key := (id(spaces[slot]), product)) not in tables:
            tables[key], matrix = len(tables), spaces[slot].matrix(product)
            sources.append(np.pad(np.abs(matrix).argmax(axis=1), (0, width - len(matrix))))
            sizes.append(np.pad(matrix.sum(axis=1), (0, width - len(matrix))))
        return tables[key]

    in_order = sorted((net_change(term), term, k) for k, term in enumerate(terms))
    for change, term, _ in in_order:
        sign, ordered = by_site(term)
        local, begins, acts = _by_slot(slots, ordered), len(factors), {}
        for slot, product in local.items():
            table = table_of(slot, product)
            factors.append((slot, table, odd((mode, 0, kind) for mode, kind in product)))
            acts[slot] = np.flatnonzero(sizes[table]).tolist()
        # The kernel counts the fermions that a factor passes in the row's state, not the column's.
        sign *= (-1) ** (sum(is_odd for _, _, is_odd in factors[begins:]) // 2)
        changed = list(_by_slot(slots, change))
        pair = tuple((changed or list(local))[:2])
        lists = pairs.setdefault((bool(changed), *pair), defaultdict(list))
        for states in itertools.product(*map(acts.__getitem__, pair)) if all(acts.values()) else ():
            lists[states].append(len(spans))
        ends = min(changed, default=len(spaces)), max(changed, default=-1)
        spans.append((begins, len(factors), *ends))
        amplitudes.append(sign)
    found = Terms(
        *_index(slots, pairs),
        _integers(spans, 4),
        np.array(amplitudes, dtype=complex),
        _integers(factors, 3),
        _integers(sources, width),
        np.array(sizes, dtype=float).reshape(-1, width),
    )
    return found, _integers([k for *_, k in in_order])


@lru_cache(maxsize=64)
def entries_in_a_row(slots: Slots, operator: Operator, electrons: Charge) -> float:
    """Estimate the mean number of nonzeros in a matrix row, as if the sites were independent."""
    one_of_each = {id(space): slot for slot, space in enumerate(slots.spaces)}
    odds = {kind: slots.odds(slot, electrons) for kind, slot in one_of_each.items()}

    def acts(term: Term) -> float:
        share = 1.0
        for slot, product in _by_slot(slots, term).items():
            rows = slots.spaces[slot].matrix(product).any(axis=1)
            share *= float(odds[id(slots.spaces[slot])] @ rows)
        return share

    shares: defaultdict[Term, float] = defaultdict(float)
    for term in terms_of(operator):
        shares[net_change(term)] += acts(term)
    return sum(min(share, acts(change)) for change, share in shares.items())
