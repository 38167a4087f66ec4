"""Coupling and recoupling coefficients of angular momenta, by Racah's formulas in whole numbers.

Every argument is twice a spin or its z component, so that all are integers. The phases are those of
Condon and Shortley.
"""

import math
from functools import cache
from math import factorial, prod

import numpy as np
from numpy.typing import NDArray


def couplings(a: int, b: int) -> range:
    """Return the spins to which a and b can couple."""
    return range(abs(a - b), a + b + 1, 2)


def components(j: int) -> range:
    """Return the z components of a multiplet, in the order of its states: from +j down to -j."""
    return range(j, -j - 1, -2)


def _is_triangle(a: int, b: int, c: int) -> bool:
    return min(a, b) >= 0 and c in couplings(a, b)


def _excesses(a: int, b: int, c: int) -> list[int]:
    return [(a + b - c) // 2, (a - b + c) // 2, (b + c - a) // 2]


def _root(series: int, numerator: int, denominator: int) -> float:
    """Return series * sqrt(numerator / denominator), where each alone may overflow a float."""
    return math.sqrt(series**2 * numerator / denominator) * (1 if series >= 0 else -1)


@cache
def clebsch_gordan(a: int, alpha: int, b: int, beta: int, c: int) -> float:
    """Return <a alpha; b beta | c, alpha + beta>."""
    pairs = (a, alpha), (b, beta), (c, alpha + beta)
    if not _is_triangle(a, b, c) or any(m not in components(j) for j, m in pairs):
        return 0.0
    x, y, z = _excesses(a, b, c)
    p, q = (a - alpha) // 2, (b + beta) // 2
    series = sum(
        (-1) ** t * math.comb(x, t) * math.comb(y, p - t) * math.comb(z, q - t)
        for t in range(min(x, p, q) + 1)
    )
    states = prod(factorial((j + m) // 2) * factorial((j - m) // 2) for j, m in pairs)
    return _root(series, (c + 1) * states, prod(map(factorial, (x, y, z, x + y + z + 1))))


@cache
def coupling_table(a: int, b: int, c: int) -> NDArray[np.float64]:
    """Return <a alpha; b beta | c gamma> as [alpha, beta, gamma], in the order of `components`."""
    return np.array(
        [
            [
                [clebsch_gordan(a, m, b, n, c) * (m + n == k) for k in components(c)]
                for n in components(b)
            ]
            for m in components(a)
        ]
    )


@cache
def six_j(a: int, b: int, c: int, d: int, e: int, f: int) -> float:
    """Return the 6j symbol {a b c; d e f}."""
    triangles = (a, b, c), (a, e, f), (d, b, f), (d, e, c)
    if not all(_is_triangle(*each) for each in triangles):
        return 0.0
    lows = [sum(each) // 2 for each in triangles]
    highs = [(a + b + d + e) // 2, (a + c + d + f) // 2, (b + c + e + f) // 2]
    series = 0
    for t in range(max(lows), min(highs) + 1):
        parts = *(t - low for low in lows), *(high - t for high in highs)
        series += (-1) ** t * (factorial(t + 1) // prod(map(factorial, parts)))
    numerator = prod(factorial(k) for each in triangles for k in _excesses(*each))
    return _root(series, numerator, prod(factorial(low + 1) for low in lows))


def nine_j(a: int, b: int, c: int, d: int, e: int, f: int, g: int, h: int, i: int) -> float:
    """Return the 9j symbol {a b c; d e f; g h i}."""
    total = 0.0
    for x in couplings(b, f):
        if first := six_j(a, b, c, f, i, x):
            total += (-1) ** x * (x + 1) * first * six_j(d, e, f, b, x, h) * six_j(g, h, i, x, a, d)
    return total
