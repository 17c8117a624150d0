"""The exact diffuse start: directions about which nothing is known yet, as the columns of D."""

import math

from kfengine.kernels.common.cursor import Cursor
from kfengine.kernels.common.factors import triangularize
from kfengine.kernels.common.small import cleaned
from kfengine.kernels.jit import Floats, Matrix, Vector, exported, kernel


@exported
def tidy(c: Cursor, rank: int) -> None:
    """Drop empty columns, and rescale, which the limit ignores, so that D stays in range."""
    D, kept, largest = c.D, 0, 0.0
    n = D.shape[0]
    for j in range(rank):
        used = False
        for i in range(n):
            D[i, kept] = D[i, j]
            largest = max(largest, abs(D[i, j]))
            used |= D[i, j] != 0.0
        kept += used
    c.rank[0] = kept
    for i in range(n):
        for j in range(n):
            D[i, j] = D[i, j] / largest if j < kept else 0.0


@kernel
def carry_unknown(c: Cursor, F: Floats) -> None:
    """D ← F D."""
    D, rank, column = c.D, int(c.rank[0]), c.vector
    n = D.shape[0]
    for j in range(rank):
        for i in range(n):
            total, magnitude = 0.0, 0.0
            for k in range(n):
                total += F[i, k] * D[k, j]
                magnitude += abs(F[i, k] * D[k, j])
            column[i] = cleaned(total, magnitude)
        for i in range(n):
            D[i, j] = column[i]
    tidy(c, rank)


@kernel
def steady_unknown(c: Cursor, h: Floats, s: float) -> None:
    """Take out of D the rounding that a reading sees, by its gain. A faster mode would make it grow."""
    for j in range(int(c.rank[0])):
        seen = 0.0
        for i in range(c.n):
            seen += h[i] * c.D[i, j]
        for i in range(c.n):
            c.D[i, j] -= c.gain[i] * seen / s if c.D[i, j] != 0.0 else 0.0


@exported
def isolate(D: Matrix, n: int, rank: int, h: Vector) -> tuple[int, float]:
    """Rotate D's columns until hᵀ sees the first n rows of only one. Returns it, or -1, and what h sees."""
    seen, g = -1, 0.0
    for j in range(rank):
        total, magnitude = 0.0, 0.0
        for i in range(n):
            total += h[i] * D[i, j]
            magnitude += abs(h[i] * D[i, j])
        if cleaned(total, magnitude) == 0.0:
            continue
        if seen < 0:
            seen, g = j, total
            continue
        r = math.hypot(g, total)
        cosine, sine, g = g / r, total / r, r
        for i in range(len(D)):
            a, b = D[i, seen], D[i, j]
            D[i, seen] = cosine * a + sine * b
            D[i, j] = cleaned(cosine * b - sine * a, abs(cosine * b) + abs(sine * a))
    return seen, g


@kernel
def fix_unknown(c: Cursor, h: Floats) -> bool:
    """If the unit-noise reading hᵀx sees an unknown direction, spend it on that, and leave K in `gain`."""
    D, U, K, M = c.D, c.U, c.gain, c.wide
    n, rank = D.shape[0], int(c.rank[0])
    seen, g = isolate(D, n, rank, h)
    if seen < 0:
        return False
    for i in range(n):
        K[i] = M[i, n] = D[i, seen] / g
        D[i, seen] = 0.0
    tidy(c, rank)
    # The Joseph form, whose factor is [(I − K hᵀ) L, K].
    for j in range(n):
        f = 0.0
        for i in range(n):
            f += h[i] * U[j, i]
        for i in range(n):
            M[i, j] = U[j, i] - K[i] * f
    triangularize(M, n + 1, c.U, c.vector, c.order)
    return True
