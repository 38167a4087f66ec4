"""The compiled loops of the Hubbard engine.

A vector is phi[panel, down, lane]. A panel is a group of up representatives, one in each SIMD lane,
so that a cache line ("line") holds one down configuration for a whole panel. A hop then adds one
line to another. Indices are cast to unsigned, which spares numba its test for negative ones.
"""

from typing import Any

from numba import carray, uintp

from ed_backend.engines.hubbard._simd import (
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
STRIP = 4  # cache lines that `mix_rows` takes at once
_AHEAD = 6  # panels to prefetch


@kernel
def _hops(lines: Array, row: int, starts: Array, sources: Array, amplitudes: Array) -> Any:
    # Four sums at once hide the latency of the multiply-add. Rows are padded to match.
    a = b = c = d = zero(lines)
    low, high = uintp(2**32 - 1), uintp(32)
    for k in range(starts[uintp(row)], starts[uintp(row + 1)], UNROLL):
        one, two = sources[uintp(k >> 1)], sources[uintp((k >> 1) + 1)]
        a = multiply_add(amplitudes[uintp(k)], load(lines, one & low), a)
        b = multiply_add(amplitudes[uintp(k + 1)], load(lines, one >> high), b)
        c = multiply_add(amplitudes[uintp(k + 2)], load(lines, two & low), c)
        d = multiply_add(amplitudes[uintp(k + 3)], load(lines, two >> high), d)
    return add(add(a, b), add(c, d))


@kernel
def _append_times_i(lines: Array, size: int) -> None:
    """Append i x to the complex x in lines[:size], so that complex hops need only real factors."""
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
    patterns: Array,
    fields: Array,
) -> None:
    """Set out = (H_down + up-down interaction) x on the panels first..last, as real views.

    The interaction is sum_part fields[panel, patterns[down, part]], over four parts of the lattice.
    `twisted` means that the hopping is complex.
    """
    columns, width = len(starts) - 1, lanes(lines)
    for panel in range(first, last):
        own, field = x[panel * columns * width :], fields[panel]
        if twisted:
            for d in range(columns):
                store(lines, d, load(own, d))
            _append_times_i(lines, columns * width)
            own = lines
        for d in range(columns):
            prefetch(x, (panel + 1) * columns + d)
            energy = add(
                add(load(field, patterns[uintp(d), 0]), load(field, patterns[uintp(d), 1])),
                add(load(field, patterns[uintp(d), 2]), load(field, patterns[uintp(d), 3])),
            )
            moved = _hops(own, d, starts, sources, amplitudes)
            store(out, panel * columns + d, multiply_add(energy, load(own, d), moved))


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
    """Add H_up x to out, for the panels first..last of down representatives, as real views.

    Each panel is unfolded to [up configuration, lane], where an up hop adds whole cache lines, and
    is then folded back. Either way takes one small transposition for each group element.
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
    """Set block [p, q] of out to a x + b Z x, for spin inversion Z and (a, b) = weights[p, q].

    The block has the up representatives of panel p as rows, and the orbits of those of panel q as
    columns. A block with a = b = 0 is not touched, and so need not be stored.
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
    origins: Array,
    elements: Array,
    signs: Array,
) -> None:
    """Recompute the entries that symmetry fixes, where some g keeps the up configuration."""
    width, columns = lanes(x), origins.shape[1]
    for k in range(len(rows)):
        base = rows[k] // width * columns * width + rows[k] % width
        origin, element, sign, phase = (
            origins[kinds[k]],
            elements[kinds[k]],
            signs[kinds[k]],
            phases[k],
        )
        for d in range(columns):
            value = x[uintp(base + origin[uintp(d)] * width)] * sign[uintp(d)]
            x[uintp(base + d * width)] = value * phase[uintp(element[uintp(d)])]


@kernel
def transfer_rows(
    x: Array, out: Array, first: int, last: int, target: Any, terms: Any, source: Any
) -> None:
    """Add the rows first..last of (projector x operator) x to out; both are [up orbit, down]."""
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
                values, column, column_sign = (
                    x[row[u]],
                    source_image[element[u]],
                    source_sign[element[u]],
                )
                for d in range(len(result)):
                    e = uintp(moved[uintp(d)])
                    f = uintp(origin[e])
                    sign = moved_sign[uintp(d)] * origin_sign[e] * column_sign[f]
                    result[uintp(d)] += factor * (values[uintp(column[f])] * sign)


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
    """Compute target_j = sum_i factors[j, i] source_i on the cache lines first..last, or add it.

    Vectors are passed as addresses, so a list of them needs no copy. Each strip of lines is read
    before any is written, so a target may be a source. For long vectors this beats BLAS, which
    copies its operands.
    """
    count, end = len(sources), len(targets) - 1
    for line in range(first, last, STRIP):
        for i in range(count):
            x = carray(pointer(strip, sources[i]), 1)
            for k in range(STRIP):
                store(strip, count * k + i, load(x, line + k))
                prefetch(x, line + k + 2 * STRIP)
        for j in range(0, len(targets), 3):
            # Three targets by two lines fill the registers of AVX2. The last target may repeat.
            rows = j, min(j + 1, end), min(j + 2, end)
            u = carray(pointer(strip, targets[rows[0]]), 1)
            v = carray(pointer(strip, targets[rows[1]]), 1)
            w = carray(pointer(strip, targets[rows[2]]), 1)
            for k in range(0, STRIP, 2):
                at = line + k
                for ahead in (at + 2 * STRIP, at + 2 * STRIP + 1):
                    prefetch(u, ahead)
                    prefetch(v, ahead)
                    prefetch(w, ahead)
                u0 = u1 = v0 = v1 = w0 = w1 = zero(strip)
                if accumulate:
                    u0, v0, w0 = load(u, at), load(v, at), load(w, at)
                    u1, v1, w1 = load(u, at + 1), load(v, at + 1), load(w, at + 1)
                for i in range(count):
                    x0, x1 = load(strip, count * k + i), load(strip, count * (k + 1) + i)
                    a = factors[uintp(rows[0]), uintp(i)]
                    b = factors[uintp(rows[1]), uintp(i)]
                    c = factors[uintp(rows[2]), uintp(i)]
                    u0, u1 = multiply_add(a, x0, u0), multiply_add(a, x1, u1)
                    v0, v1 = multiply_add(b, x0, v0), multiply_add(b, x1, v1)
                    w0, w1 = multiply_add(c, x0, w0), multiply_add(c, x1, w1)
                for offset, (new_u, new_v, new_w) in enumerate(((u0, v0, w0), (u1, v1, w1))):
                    store(u, at + offset, new_u)
                    store(v, at + offset, new_v)
                    store(w, at + offset, new_w)
