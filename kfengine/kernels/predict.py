"""Carrying the uncertainty through a step."""

from kfengine.kernels.diffuse import carry_unknown
from kfengine.kernels.factors import ROUNDING, square_root, triangularize
from kfengine.kernels.jit import Floats, inlined
from kfengine.kernels.layout import Belief, Scratch


@inlined
def spread(belief: Belief, step: Floats, scratch: Scratch) -> None:
    """P ← F P Fᵀ + Q for a step that begins [F | Q]. `scratch.scale` holds the size of each Qᵢᵢ."""
    L, M, Q, root = belief.L, scratch.wide, scratch.square, scratch.root
    n = L.shape[0]
    for i in range(n):
        for j in range(n):
            Q[i, j] = step[i, n + j]
    rank = square_root(Q, n, scratch.scale, ROUNDING, root, scratch.order, scratch.vector)
    for i in range(n):
        for j in range(n):
            M[i, j] = 0.0
        for k in range(n):
            f = step[i, k]
            if f != 0.0:
                for j in range(k + 1):
                    M[i, j] += f * L[k, j]
        for j in range(rank):
            M[i, n + j] = root[i, j]
    triangularize(M, n + rank, L, scratch.vector, scratch.order)
    if belief.rank[0] > 0:
        carry_unknown(belief, step, scratch.vector)


@inlined
def predict(belief: Belief, step: Floats, scratch: Scratch) -> bool:
    """x ← F x + Gamma u and P ← F P Fᵀ + Q. False if the step has overflowed."""
    x, u, moved = belief.x, belief.u, scratch.vector
    n = x.shape[0]
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += step[i, j] * x[j]
        for j in range(u.shape[0]):
            total += step[i, 2 * n + j] * u[j]
        moved[i] = total
        scratch.scale[i] = step[i, n + i]
        if not step[i, n + i] < 1e300:
            return False
    for i in range(n):
        x[i] = moved[i]
    spread(belief, step, scratch)
    return True
