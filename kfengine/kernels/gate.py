"""Judging a sampled reading: apply it, set it aside, or give in to it."""

import math

from kfengine.kernels.cursor import Cursor
from kfengine.kernels.factors import set_diagonal, triangularize
from kfengine.kernels.jit import Floats, inlined, inner
from kfengine.kernels.lanes import copy
from kfengine.kernels.layout import (
    CURVED,
    GATED,
    INNOVATION,
    LOG_LIKELIHOOD,
    NIS,
    OK,
    OUTCOME,
    OUTLIER,
    OVERFLOW,
    OVERLAPS,
    PATIENCE,
    RECOVERED,
    SIZE,
    UNSCENTED,
    WIDEST,
    WITH_MATRIX,
)
from kfengine.kernels.unscented import restore_units
from kfengine.kernels.update import correct, whiten

LOG_TWO_PI = math.log(2.0 * math.pi)


@inner
def _widen(c: Cursor, count: int, position: int) -> None:
    """P ← P + g gᵀ, where g is the least move of the measured states that explains the whitened reading.

    The reading's NIS then falls below 1. `spare` holds the factor. Correlations play no part in g, or a step
    in position would be taken for a burst of speed.
    """
    n, U, M, weakest = c.n, c.U, c.wide, math.inf
    set_diagonal(U, 0.0)
    for i in range(n):
        for j in range(n):
            M[i, j] = c.spare[j, i]
            U[i, i] += M[i, j] ** 2
        U[i, i] = max(math.sqrt(U[i, i]), 1e-50)
    for k in range(count):
        seen = 0.0
        for i in range(n):
            seen += abs(c.H[k, i]) * U[i, i]
        weakest = min(weakest, seen) if seen > 0.0 else weakest
    for i in range(n):
        U[i, i] *= 1e6 / weakest
    correct(c, count)
    for i in range(n):
        M[i, n] = c.dx[i]
        if position < len(c.trace):
            c.trace[position, 1 + n + i] = c.dx[i]
    triangularize(M, n + 1, U, c.vector, c.order)


@inlined
def measure(c: Cursor, position: int, sensor: int, t: float, kind: int, data: Floats, row: Floats) -> int:
    n, x, runs, size = c.n, c.x, c.runs, c.n * c.w
    unscented = c.sizes[UNSCENTED] != 0 and c.sensors[sensor, CURVED] != 0 and kind & WITH_MATRIX == 0
    while True:
        status, count = whiten(c, sensor, t, kind, data, x, row, unscented)
        if status != OK or count == 0:
            return status
        gate = math.inf if row[OUTCOME] == RECOVERED else c.gates[sensor, count]
        if unscented or gate < math.inf:
            copy(c.U, 0, c.spare, 0, size)
        if unscented:
            set_diagonal(c.U, 1.0)
        fixed, nis, log_std = correct(c, count)
        if not math.isfinite(nis + log_std):
            return OVERFLOW
        if fixed:
            break
        row[NIS], row[LOG_LIKELIHOOD] = nis, -0.5 * (nis + count * LOG_TWO_PI) - log_std
        white = INNOVATION + c.sizes[WIDEST]
        for i in range(c.sensors[sensor, SIZE] if count < c.sensors[sensor, SIZE] else 0):
            row[white + i] = math.nan
        for i in range(count):
            row[white + c.present[i]] = c.residual[i]
        if nis <= gate:
            break
        copy(c.spare, 0, c.U, 0, size)
        if runs[sensor] < c.sensors[sensor, PATIENCE]:
            runs[sensor] += 1
            row[OUTCOME] = OUTLIER
            return OK
        status, count = whiten(c, sensor, t, kind, data, x, row, False)
        if status != OK:
            return status
        _widen(c, count, position)
        row[OUTCOME] = RECOVERED
    if unscented:
        restore_units(c)
    for i in range(n):
        x[i] += c.dx[i]
    for i in range(n if position < len(c.trace) else 0):
        c.trace[position, 1 + i] = c.dx[i]
    for other in range(len(runs) if c.sizes[GATED] else 0):
        if c.sensors[sensor, OVERLAPS + other]:
            runs[other] = 0.0
    return OK
