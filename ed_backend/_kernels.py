"""The compiled loops.

A vector is phi[panel, down, lane]: each cache line holds one down configuration for
several up representatives. A hop then adds one line to another. Indices are cast to
unsigned, which spares numba its test for negative ones.
"""

from typing import Any

from numba import carray, uintp

from ed_backend._simd import (
    add,
    add_tile,
    lanes,
    load,
    multiply_add,
    pointer,
    prefetch,
    put_tile,
    store,
    zero,
)
from mpsrixs.runtime._jit import kernel

Array = Any
UNROLL = 4
STRIP = 4  # lines
_AHEAD = 6  # panels to prefetch


@kernel
def _hops(lines: Array, row: int, starts: Array, sources: Array, amplitudes: Array) -> Any:
    # Four sums at once hide the latency of the multiply-add. Rows are padded to match.
    a = b = c = d = zero(lines)
    for k in range(starts[uintp(row)], starts[uintp(row + 1)], UNROLL):
        a = multiply_add(amplitudes[uintp(k)], load(lines, sources[uintp(k)]), a)
        b = multiply_add(amplitudes[uintp(k + 1)], load(lines, sources[uintp(k + 1)]), b)
        c = multiply_add(amplitudes[uintp(k + 2)], load(lines, sources[uintp(k + 2)]), c)
        d = multiply_add(amplitudes[uintp(k + 3)], load(lines, sources[uintp(k + 3)]), d)
    return add(add(a, b), add(c, d))


@kernel
def _append_times_i(lines: Array, size: int) -> None:
    """Put i x behind x, so that complex amplitudes need no kernel of their own."""
    for k in range(0, size, 2):
        lines[uintp(size + k)] = -lines[uintp(k + 1)]
        lines[uintp(size + k + 1)] = lines[uintp(k)]


@kernel
def hop_down(
    x: Array,
    out: Array,
    first: int,
    last: int,
    lines: Array,
    twisted: bool,
    starts: Array,
    sources: Array,
    amplitudes: Array,
    occupied: Array,
    fields: Array,
    sites: int,
) -> None:
    """Set out = (H_down + the up-down repulsion) x on some panels. All arrays are real views."""
    columns = len(starts) - 1
    for panel in range(first, last):
        for d in range(columns):
            store(lines, d, load(x, panel * columns + d))
        if twisted:
            _append_times_i(lines, columns * lanes(lines))
        for d in range(columns):
            energy = zero(lines)
            for k in range(occupied.shape[1]):
                energy = add(energy, load(fields, panel * sites + occupied[uintp(d), uintp(k)]))
            moved = _hops(lines, d, starts, sources, amplitudes)
            store(out, panel * columns + d, multiply_add(energy, load(lines, d), moved))


@kernel
def hop_up(
    x: Array,
    out: Array,
    first: int,
    last: int,
    lines: Array,
    twisted: bool,
    starts: Array,
    sources: Array,
    amplitudes: Array,
    edges: Array,
    column_edges: Array,
    unfold: Any,
    fold: Any,
) -> None:
    """Add H_up x, for some panels of down representatives. All vectors are real views.

    Each panel is unfolded to [every up, lane], where an up hop adds whole lines, and folded back.
    Either way that takes one small transposition for each member of the group.
    """
    column, column_sign, row, row_weight = unfold
    result, result_weight, target, target_weight = fold
    ups, columns = len(starts) - 1, column_edges[-1]
    spare = 2 * ups + 1  # after the unfolded panel, its multiple of i, and a line for unused lanes
    for down in range(first, last):
        low, high = column_edges[down], column_edges[down + 1]
        for panel in range(len(row)):
            for d in range(low, high):
                prefetch(x, (panel + _AHEAD) * columns + d)
            for g in range(row.shape[1]):
                put_tile(
                    x,
                    panel * columns,
                    column[down, g],
                    column_sign[down, g],
                    lines,
                    0,
                    row[panel, g],
                    row_weight[panel, g],
                )
        if twisted:
            _append_times_i(lines, ups * lanes(lines))
        for panel in range(len(row)):
            for d in range(low, high):
                prefetch(out, (panel + 1) * columns + d)
            base = spare - edges[panel]
            for u in range(edges[panel], edges[panel + 1]):
                store(lines, base + u, _hops(lines, u, starts, sources, amplitudes))
            for g in range(row.shape[1]):
                add_tile(
                    lines,
                    base,
                    result[panel, g],
                    result_weight[panel, g],
                    out,
                    panel * columns,
                    target[down, g],
                    target_weight[down, g],
                )


@kernel
def exchange_spins(
    x: Array,
    x_starts: Array,
    out: Array,
    out_starts: Array,
    first: int,
    last: int,
    lines: Array,
    weights: Array,
    edges: Array,
    unfold: Any,
) -> None:
    """Set block [p, q] of out to a x + b Z x, with (a, b) = weights[p, q], on some panels p.

    A block is the rows of panel p, and the columns in the orbits of those of panel q. One
    whose weight is zero is not touched, and so need not exist.
    """
    column, column_sign, row, row_weight = unfold
    for p in range(first, last):
        for q in range(len(row)):
            own, other = weights[p, q, 0], weights[p, q, 1]
            if own == 0 and other == 0:
                continue
            for g in range(row.shape[1] if other else 0):
                put_tile(
                    x,
                    x_starts[q],
                    column[p, g],
                    column_sign[p, g],
                    lines,
                    0,
                    row[q, g],
                    row_weight[q, g],
                )
            for d in range(edges[q], edges[q + 1]):
                line = zero(lines)
                if own:
                    line = multiply_add(own, load(x, x_starts[p] + d), line)
                if other:
                    line = multiply_add(other, load(lines, d), line)
                store(out, out_starts[p] + d, line)


@kernel
def enforce_stabilizers(
    x: Array,
    rows: Array,
    kinds: Array,
    phases: Array,
    leaders: Array,
    elements: Array,
    signs: Array,
) -> None:
    """Rewrite the redundant entries of rows that a symmetry maps to themselves."""
    width, columns = lanes(x), leaders.shape[1]
    for k in range(len(rows)):
        base = rows[k] // width * columns * width + rows[k] % width
        leader, element, sign, phase = (
            leaders[kinds[k]],
            elements[kinds[k]],
            signs[kinds[k]],
            phases[k],
        )
        for d in range(columns):
            value = x[uintp(base + leader[uintp(d)] * width)] * sign[uintp(d)]
            x[uintp(base + d * width)] = value * phase[uintp(element[uintp(d)])]


@kernel
def transfer_rows(
    x: Array, out: Array, first: int, last: int, target: Any, terms: Any, source: Any
) -> None:
    """Add some rows of P O x to out. Both are plain [representative, down] arrays."""
    up_image, row_weight, down_image, down_sign = target
    up_source, up_amplitude, down_source, down_amplitude = terms
    row, element, phase, source_image, source_sign = source
    for a in range(first, last):
        result = out[a]
        for g in range(len(up_image)):
            moved, moved_sign = down_image[g], down_sign[g]
            for t in range(len(up_source)):
                factor = row_weight[g, a] * up_amplitude[t, up_image[g, a]]
                if factor == 0:
                    continue
                u = up_source[t, up_image[g, a]]
                factor *= phase[u]
                origin, origin_sign = down_source[t], down_amplitude[t]
                values, place, place_sign = (
                    x[row[u]],
                    source_image[element[u]],
                    source_sign[element[u]],
                )
                for d in range(len(result)):
                    e = uintp(moved[uintp(d)])
                    f = uintp(origin[e])
                    sign = moved_sign[uintp(d)] * origin_sign[e] * place_sign[f]
                    result[uintp(d)] += factor * (values[uintp(place[f])] * sign)


@kernel
def add_scaled(a: Any, x: Array, y: Array) -> None:
    for k in range(len(x)):
        y[uintp(k)] += a * x[uintp(k)]


@kernel
def mix_rows(
    sources: Array,
    targets: Array,
    factors: Array,
    first: int,
    last: int,
    accumulate: bool,
    strip: Array,
) -> None:
    """Set or add target j = sum_i factors[j, i] source i, on some lines, STRIP at a time.

    Vectors come as addresses, so a list of them needs no copy. Each strip is read whole
    before any is written, so a target may be a source. For tall blocks this beats BLAS,
    which packs its operands.
    """
    count = len(sources)
    for line in range(first, last, STRIP):
        for i in range(count):
            x = carray(pointer(strip, sources[i]), 1)
            for k in range(STRIP):
                store(strip, STRIP * i + k, load(x, line + k))
                prefetch(x, line + k + 2 * STRIP)
        for j in range(0, len(targets), 2):
            other = min(j + 1, len(targets) - 1)
            y, z = carray(pointer(strip, targets[j]), 1), carray(pointer(strip, targets[other]), 1)
            y0 = y1 = y2 = y3 = z0 = z1 = z2 = z3 = zero(strip)
            for k in range(STRIP):
                prefetch(y, line + k + 2 * STRIP)
                prefetch(z, line + k + 2 * STRIP)
            if accumulate:
                y0, y1, y2, y3 = (
                    load(y, line),
                    load(y, line + 1),
                    load(y, line + 2),
                    load(y, line + 3),
                )
                z0, z1, z2, z3 = (
                    load(z, line),
                    load(z, line + 1),
                    load(z, line + 2),
                    load(z, line + 3),
                )
            for i in range(count):
                a, b = factors[uintp(j), uintp(i)], factors[uintp(other), uintp(i)]
                x0, x1 = load(strip, STRIP * i), load(strip, STRIP * i + 1)
                x2, x3 = load(strip, STRIP * i + 2), load(strip, STRIP * i + 3)
                y0, y1 = multiply_add(a, x0, y0), multiply_add(a, x1, y1)
                y2, y3 = multiply_add(a, x2, y2), multiply_add(a, x3, y3)
                z0, z1 = multiply_add(b, x0, z0), multiply_add(b, x1, z1)
                z2, z3 = multiply_add(b, x2, z2), multiply_add(b, x3, z3)
            for k, (new_y, new_z) in enumerate(((y0, z0), (y1, z1), (y2, z2), (y3, z3))):
                store(y, line + k, new_y)
                store(z, line + k, new_z)
