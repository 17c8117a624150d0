"""Algebra on factors of covariances. Every tolerance is relative, so units never matter."""

import math

import numpy as np

from kfengine.kernels.jit import Floats, Ints, inner

ROUNDING = 1e-15


@inner
def square_root(
    a: Floats, n: int, scale: Floats, tolerance: float, root: Floats, pivots: Ints, floor: Floats
) -> int:
    """Find root (n, rank) with root rootᵀ = a for a semidefinite `a`, which is left as the remainder.

    This is Cholesky's method, taking the largest diagonal relative to `scale` first: without pivots, a
    nearly singular matrix loses half of its digits.
    """
    for i in range(n):
        floor[i] = max(tolerance * a[i, i], 0.0)
    for rank in range(n):
        pivot, best = -1, 0.0
        for i in range(n):
            if a[i, i] > floor[i] and a[i, i] > best * scale[i]:
                pivot, best = i, a[i, i] / scale[i]
        if pivot < 0:
            return rank
        pivots[rank] = pivot
        inverse = 1.0 / math.sqrt(a[pivot, pivot])
        first, last = n, 0
        for i in range(n):
            root[i, rank] = a[pivot, i] * inverse
            if a[pivot, i] != 0.0:
                first, last = min(first, i), i
        for i in range(first, last + 1):
            entry = root[i, rank]
            for j in range(first, last + 1):
                a[i, j] -= entry * root[j, rank]
        for i in range(first, last + 1):
            a[i, pivot] = a[pivot, i] = 0.0
    return n


@inner
def cholesky(a: Floats, m: int) -> bool:
    """Replace the lower triangle by its factor. False unless `a` is positive definite."""
    for i in range(m):
        for j in range(i + 1):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            if j == i:
                if not ROUNDING * a[i, i] < total < math.inf:
                    return False
                a[i, i] = math.sqrt(total)
            else:
                a[i, j] = total / a[j, j] if total != 0.0 else 0.0
    return True


@inner
def triangularize(M: Floats, columns: int, L: Floats, v: Floats, index: Ints) -> None:
    """Set L to a lower factor of M Mᵀ, over M's first `columns` (at least n) columns. Destroys M.

    Householder reflections that touch only nonzero entries. Reflecting onto the largest one keeps a small
    column accurate beside a huge one.
    """
    n = L.shape[0]
    for i in range(n):
        pivot, largest = i, 0.0
        for j in range(i, columns):
            size = abs(M[i, j])
            if size > largest:
                pivot, largest = j, size
        if pivot != i:
            for r in range(i, n):
                M[r, i], M[r, pivot] = M[r, pivot], M[r, i]
        if largest > 1e-290:
            inverse, count, total = 1.0 / M[i, i], 0, 1.0
            for j in range(i + 1, columns):
                if M[i, j] != 0.0:
                    index[count] = j
                    v[count] = M[i, j] * inverse
                    total += v[count] * v[count]
                    count += 1
            if count:
                norm = math.sqrt(total)
                head = 1.0 + norm
                weight = 1.0 / (norm * head)
                M[i, i] *= -norm
                # Unsigned indices spare a test for negative ones.
                for r in range(i + 1, n):
                    dot = M[r, i] * head
                    for k in range(count):
                        dot += M[r, np.uint64(index[k])] * v[k]
                    if dot != 0.0:
                        dot *= weight
                        M[r, i] -= dot * head
                        for k in range(count):
                            M[r, np.uint64(index[k])] -= dot * v[k]
        for j in range(n):
            L[i, j] = M[i, j] if j <= i else 0.0


@inner
def absorb(L: Floats, h: Floats, gain: Floats) -> float:
    """Update L for the reading hᵀx with unit noise, by Givens rotations. No covariance is subtracted.

    Returns the innovation's standard deviation s, and leaves K s in `gain`.
    """
    n = L.shape[0]
    s, variance = 1.0, 1.0
    first, last = n, -1
    for i in range(n):
        gain[i] = 0.0
        if h[i] != 0.0:
            first, last = min(first, i), i
    for j in range(last, -1, -1):
        f = 0.0
        for i in range(max(j, first), last + 1):
            f += h[i] * L[i, j]
        if f != 0.0:
            variance += f * f
            r = math.sqrt(variance)
            cosine, sine, s = s / r, f / r, r
            for i in range(j, n):
                k, entry = gain[i], L[i, j]
                gain[i] = cosine * k + sine * entry
                L[i, j] = cosine * entry - sine * k
    return s
