"""The general engine's compiled loops, on the tables `Graph`, `Moves`, `Tables` and `Terms`."""

from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.runtime._jit import inner, kernel

MOVE_BITS = 16  # an entry of `lookup` is orbit << MOVE_BITS | 2 g + (the sign is negative)
HASH_BITS = 17


@inner
def _state_of(number: int, graph: Any, state: Array) -> None:
    node = 0
    for slot in range(len(state)):
        chosen = 0
        for k in range(graph.widths[slot]):
            chosen = k if graph.offset[node, k] <= number else chosen
        state[slot] = chosen
        number -= graph.offset[node, chosen]
        node = graph.child[node, chosen]


@inner
def _number_of(state: Array, graph: Any) -> int:
    node, number = 0, 0
    for k in state:
        number += graph.offset[node, k]
        node = graph.child[node, k]
    return number


@inner
def _move(state: Array, g: int, moves: Any, out: Array, fermions: Array) -> int:
    """Write the basis state g |state> to `out`. Return 1 if it has a minus sign, else 0."""
    swaps, count = 0, 0
    for slot in range(len(state)):
        k, target = state[slot], moves.targets[g, slot]
        if moves.flips[g]:
            swaps += moves.negative[slot, k]
            k = moves.flipped[slot, k]
        out[target] = k
        if moves.odd[slot, k]:
            for earlier in range(count):
                swaps += fermions[earlier] > target
            fermions[count] = target
            count += 1
    return swaps & 1


@kernel
def find_orbits(graph: Any, moves: Any, lookup: Array, lowest: Array, lengths: Array) -> int:
    """Find each symmetry orbit's lowest state and length, fill `lookup`, and count the orbits."""
    state, image, fermions = np.zeros((3, len(graph.widths)), dtype=np.int64)
    members, orbits, signed = len(moves.flips), 0, moves.odd.any() or moves.negative.any()
    offset, child, sources = graph.offset, graph.child, np.empty((len(state), members), np.int64)
    for g in range(members):
        for slot in range(len(state)):
            sources[moves.targets[g, slot], g] = slot + len(state) * moves.flips[g]
    both, (nodes, images) = np.empty(2 * len(state), np.int64), np.empty((2, members), np.int64)
    for number in range(len(lookup)):
        if lookup[number] >= 0:  # it starts as -1
            continue
        _state_of(number, graph, state)
        for slot in range(len(state)):
            both[slot], both[len(state) + slot] = state[slot], moves.flipped[slot, state[slot]]
        # All images are ranked side by side, since each step of one waits for the step before.
        nodes[:], images[:] = 0, 0
        for slot in range(len(state)):
            for g in range(members):
                node, k = np.uint64(nodes[g]), np.uint64(both[np.uint64(sources[slot, g])])
                images[g] += offset[node, k]
                nodes[g] = child[node, k]
        lowest[orbits], lengths[orbits] = number, 0
        for g in range(members):
            if lookup[images[g]] < 0:
                negative = _move(state, g, moves, image, fermions) if signed else 0
                lookup[images[g]] = orbits << MOVE_BITS | 2 * g + negative
                lengths[orbits] += 1
        orbits += 1
    return orbits


@kernel
def stabilizers(graph: Any, moves: Any, numbers: Array, signs: Array) -> None:
    """Set signs[k, g] = <s| g |s>, which is 0 or +-1, for the basis state s = numbers[k]."""
    state, image, fermions = np.zeros((3, len(graph.widths)), dtype=np.int64)
    for row in range(len(numbers)):
        _state_of(numbers[row], graph, state)
        for g in range(len(moves.flips)):
            negative = _move(state, g, moves, image, fermions)
            signs[row, g] = (1 - 2 * negative) * (_number_of(image, graph) == numbers[row])


@inner
def _trace(state: Array, graph: Any, odd: Array, nodes: Array, sums: Array, parities: Array) -> int:
    """Record a basis state's path in the numbering graph. Return the slot where the path ends."""
    left = len(state)
    for slot in range(len(state)):
        k = state[slot]
        parities[slot + 1] = parities[slot] ^ odd[slot, k]
        if slot < left:
            nodes[slot + 1] = graph.child[nodes[slot], k]
            if nodes[slot + 1] < 0:
                left = slot
            else:
                sums[slot + 1] = sums[slot] + graph.offset[nodes[slot], k]
    return left


@kernel
def fill_rows(
    first: int,
    last: int,
    target: Any,
    moves: Any,
    factors: Array,
    terms: Any,
    source: Any,
    out: Any,
) -> tuple[int, int]:
    """Write the sparse rows first..last of sum_g factors[g] g^-1 O, until `out` is full.

    Successive entries in one column are added, and each distinct value is stored once. Return the
    first row not written, and the number of distinct values.
    """
    graph, slots = source.graph, len(source.graph.widths)
    bra, state, other, fermions = np.zeros((4, slots), dtype=np.int64)
    nodes, sums, parities = np.zeros((3, slots + 1), dtype=np.int64)
    starts, columns, codes, values, hashed, row_values = out
    bits, entries, distinct = values.view(np.uint64), 0, 0
    for row in range(first, last):
        weight, begin = target.weights[row] if len(target.lookup) else 1.0, entries
        _state_of(target.representatives[row] if len(target.lookup) else row, target.graph, bra)
        for g in range(len(factors) if weight else 0):
            factor = weight * factors[g] * (1 - 2 * _move(bra, g, moves, state, fermions))
            left = _trace(state, graph, moves.odd, nodes, sums, parities)
            for slot in range(slots):
                other[slot] = state[slot]
            diagonal, of_diagonal = (
                -1,
                0j,
            )  # the entry that the diagonal terms share, and its factor
            for key in terms.keys:
                at = key[0] + state[key[1]] * key[2] + state[key[3]]
                for j in range(terms.starts[at], terms.starts[at + 1]):
                    term = terms.listed[j]
                    begins, ends, low, high = terms.spans[term]
                    size, swaps = 1.0, 0
                    for f in range(begins, ends):
                        slot, table, is_odd = terms.factors[f]
                        size *= terms.sizes[table, state[slot]]
                        other[slot] = terms.sources[table, state[slot]]
                        swaps ^= is_odd & parities[slot]
                    if high < 0 <= diagonal:
                        row_values[diagonal] += of_diagonal * terms.amplitudes[term] * size
                        continue
                    # Only the stretch of the path that the term changes is followed again.
                    number, node = -1, -1
                    if size and low <= left:
                        number, node = sums[low], nodes[low]
                        for slot in range(low, slots):
                            if slot > high and left == slots and node == nodes[slot]:
                                number += sums[slots] - sums[slot]
                                break
                            number += graph.offset[node, other[slot]]
                            node = graph.child[node, other[slot]]
                            if node < 0:
                                break
                    for f in range(begins, ends):
                        other[terms.factors[f, 0]] = state[terms.factors[f, 0]]
                    if node < 0:
                        continue
                    scale = factor
                    if len(source.lookup):
                        found = source.lookup[number]
                        number = found >> MOVE_BITS
                        if not source.weights[number]:
                            continue
                        phase = source.phases[found & (1 << MOVE_BITS) - 1]
                        scale *= phase * (1 / source.weights[number])
                    value = scale * terms.amplitudes[term] * (size * (1 - 2 * swaps))
                    if entries > begin and columns[entries - 1] == number:
                        row_values[entries - 1 - begin] += value
                    elif entries == len(columns):
                        return row, distinct
                    else:
                        columns[entries], row_values[entries - begin] = number, value
                        entries += 1
                    if high < 0:
                        diagonal, of_diagonal = entries - 1 - begin, scale
        for j in range(begin, entries):
            if distinct == len(values):
                return row, distinct
            values[distinct] = row_values[j - begin] + 0.0
            mixed = bits[2 * distinct] ^ bits[2 * distinct + 1] >> np.uint64(7)
            at = np.int64(mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - HASH_BITS))
            while hashed[at] >= 0 and values[hashed[at]] != values[distinct]:
                at = (at + 1) & (1 << HASH_BITS) - 1
            if hashed[at] < 0:
                hashed[at] = distinct
                distinct += 1
            codes[j] = hashed[at]
        starts[row + 1 - first] = entries
    return last, distinct


@kernel
def multiply(
    starts: Array,
    columns: Array,
    codes: Array,
    values: Array,
    x: Array,
    own: Array,
    shift: Any,
    out: Array,
) -> None:
    """Set out = A x - shift own, for the CSR matrix A whose entries are values[codes]."""
    zero, one = out.dtype.type(0), np.uint64(1)
    for row in range(len(out)):
        # Two partial sums hide the latency of an addition.
        first, second = -shift * own[row] if len(own) else zero, zero
        j, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        while j + one < end:
            first += values[codes[j]] * x[columns[j]]
            second += values[codes[j + one]] * x[columns[j + one]]
            j += one + one
        if j < end:
            first += values[codes[j]] * x[columns[j]]
        out[row] = first + second
