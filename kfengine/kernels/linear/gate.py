"""Judging a sampled reading: apply it, set it aside, or give in to it."""

import math

from kfengine.kernels.common.cursor import MEAN, POINT, SHIFT, Cursor
from kfengine.kernels.common.events import RECOVER, WITH_MATRIX
from kfengine.kernels.common.factors import set_diagonal, triangularize
from kfengine.kernels.common.lanes import copy
from kfengine.kernels.common.layout import (
    CURVED,
    DISPUTED,
    GATED,
    IN_A_ROW,
    INNOVATION,
    LOG_LIKELIHOOD,
    NIS,
    NONLINEAR,
    OK,
    OUTCOME,
    OUTLIER,
    OVERFLOW,
    PATIENCE,
    PROBATION,
    RECOVERED,
    SEES,
    SIZE,
    UNBIASED,
    UNCONFIRMED,
    UNSCENTED,
    WIDEST,
)
from kfengine.kernels.expressions.unscented import restore_units
from kfengine.kernels.jit import Floats, inlined, kernel
from kfengine.kernels.linear.update import correct, whiten
from kfengine.kernels.recovery.start import is_to_blame, note_fixed, start_again

_PROBATION, _ITERATIONS = 6.0, 100
LOG_TWO_PI = math.log(2.0 * math.pi)


@kernel
def _loosen(c: Cursor, count: int, factor: float) -> None:
    """Add `factor` times its own variance to each state that is correlated with a measured one.

    When a recovery does not hold, the fault is in a state that drives the measured ones, such as a speed.
    """
    n, U, M = c.n, c.U, c.wide
    for i in range(n):
        variance, linked = 0.0, False
        for j in range(n):
            M[i, j], M[i, n + j] = U[j, i], 0.0
            variance += U[j, i] ** 2
        for k in range(count):
            shared = 0.0
            for j in range(n):
                for m in range(c.sizes[UNBIASED]):
                    shared += c.H[k, m] * U[j, m] * U[j, i]
            linked = linked or shared != 0.0
        if linked and i < c.sizes[UNBIASED]:
            M[i, n + i] = math.sqrt(factor * variance)
            if c.tracing:
                c.trace[1 + 2 * n * (i + 1) + n + i] += factor * variance
    triangularize(M, 2 * n, U, c.vector, c.order)


@kernel
def _least_move(c: Cursor, count: int) -> float:
    """Leave in `dx` the least move that explains the whitened reading, and return how far off that was.

    Each state's move is measured in its own deviations, from the factor in `wide`. Correlations play no
    part, or a step in position would be taken for a burst of speed. Nor do biases, which are small. Spoils U.
    """
    n, U, weakest, misfit = c.n, c.U, math.inf, 0.0
    set_diagonal(U, 0.0)
    for i in range(c.sizes[UNBIASED]):
        for j in range(n):
            U[i, i] += c.wide[i, j] ** 2
        U[i, i] = max(math.sqrt(U[i, i]), 1e-50)
    for k in range(count):
        seen, misfit = 0.0, misfit + c.residual[k] ** 2
        for i in range(n):
            seen += abs(c.H[k, i]) * U[i, i]
        weakest = min(weakest, seen) if seen > 0.0 else weakest
    for i in range(n):
        U[i, i] *= 1e6 / weakest
    correct(c, count)
    return misfit


@kernel
def _widen(c: Cursor, sensor: int, t: float, kind: int, data: Floats, row: Floats) -> None:
    """P ← P + g gᵀ, where x + g explains the reading, whose NIS then falls below 1.

    Damped Gauss–Newton steps find x + g, in one if the sensor is linear. It is left in MEAN.
    """
    n, M, best, trial, step = c.n, c.wide, c.terms[MEAN], c.terms[POINT], c.terms[SHIFT]
    for i in range(n):
        best[i], step[i] = c.x[i], 0.0
        for j in range(n):
            M[i, j] = c.U[j, i]
    least = math.inf
    for _ in range(_ITERATIONS):
        for i in range(n):
            trial[i] = best[i] + step[i]
        status, count = whiten(c, sensor, t, kind, data, trial, row, False)
        misfit = _least_move(c, count) if status == OK else math.inf
        for i in range(n):
            best[i], step[i] = (trial[i], c.dx[i]) if misfit < least else (best[i], step[i] / 2)
        least = min(least, misfit)
        if least < 1e-6:
            break
    for i in range(n):
        M[i, n] = best[i] - c.x[i]
        if c.tracing:
            c.trace[1 + n + i] = M[i, n]
    triangularize(M, n + 1, c.U, c.vector, c.order)


@kernel
def _relinearize(c: Cursor, sensor: int, t: float, kind: int, data: Floats) -> None:
    """Whiten the reading again, with the sensor linearized where `_widen` found that it fits."""
    _, count = whiten(c, sensor, t, kind, data, c.terms[MEAN], c.vector, False)
    for k in range(count):
        for i in range(c.n):
            c.residual[k] += c.H[k, i] * (c.terms[MEAN, i] - c.x[i])


@kernel
def _states_seen(c: Cursor, sensor: int, count: int, least: float) -> int:
    """As bits, the states behind the components that had at least that share of the NIS."""
    bits = 0
    for i in range(count):
        if not c.residual[i] ** 2 < least:
            bits |= c.sensors[sensor, SEES + c.present[i]]
    return bits


@kernel
def _give_in(
    c: Cursor, sensor: int, t: float, kind: int, data: Floats, row: Floats, count: int, nis: float
) -> None:
    """Widen the covariance until it takes the whitened reading."""
    if c.runs[sensor, PROBATION] > 0:
        curved = c.sizes[NONLINEAR] != 0 or c.sensors[sensor, CURVED] != 0
        _loosen(c, count, min(nis, 100.0 if curved else 1e16))
    _widen(c, sensor, t, kind, data, row)
    c.runs[sensor, PROBATION] = _PROBATION


@inlined
def _note_surprise(c: Cursor, sensor: int, count: int, nis: float, log_std: float, row: Floats) -> None:
    row[NIS], row[LOG_LIKELIHOOD] = nis, -0.5 * (nis + count * LOG_TWO_PI) - log_std
    white = INNOVATION + c.sizes[WIDEST]
    for i in range(c.sensors[sensor, SIZE] if count < c.sensors[sensor, SIZE] else 0):
        row[white + i] = math.nan
    for i in range(count):
        row[white + c.present[i]] = c.residual[i]


@kernel
def _note_accepted(c: Cursor, sensor: int, count: int, fixed: bool) -> None:
    """An accepted reading vouches for the states that it sees, which ends any run of outliers about them.

    A sensor's first one confirms the start for that sensor alone. It may come at the same moment as the
    reading that fixed a rate, and then it agrees whatever that rate is.
    """
    runs, vouched = c.runs, _states_seen(c, sensor, count, 0.0)
    confirms = 0 if runs[sensor, PROBATION] == UNCONFIRMED else vouched
    runs[sensor, PROBATION] = max(runs[sensor, PROBATION] - 1, 0.0)
    for other in range(len(runs)):
        if vouched & int(runs[other, DISPUTED]):
            runs[other, IN_A_ROW] = 0.0
        if runs[other, PROBATION] == UNCONFIRMED and confirms & c.sensors[other, SEES]:
            runs[other, PROBATION] = 0.0
    if fixed:
        note_fixed(c, vouched)


@inlined
def measure(c: Cursor, sensor: int, t: float, kind: int, data: Floats, row: Floats) -> int:
    """A reading that fails its gate is set aside, unless the filter gives in to it and tries it once more."""
    n, x, runs, size = c.n, c.x, c.runs, c.n * c.w
    unscented = c.sizes[UNSCENTED] != 0 and c.sensors[sensor, CURVED] != 0 and kind & WITH_MATRIX == 0
    widened = False
    while True:
        status, count = whiten(c, sensor, t, kind, data, x, row, unscented)
        if status != OK or count == 0:
            return status
        if widened:
            _relinearize(c, sensor, t, kind, data)
        is_second_try = row[OUTCOME] == RECOVERED
        gate = math.inf if is_second_try else -1.0 if kind & RECOVER else c.gates[sensor, count]
        copy(c.U, 0, c.spare, 0, size)
        if unscented:
            set_diagonal(c.U, 1.0)
        fixed, nis, log_std = correct(c, count)
        overflowed = not math.isfinite(nis + log_std)
        if overflowed and (is_second_try or fixed):
            return OVERFLOW
        if fixed:
            break
        _note_surprise(c, sensor, count, nis, log_std, row)
        if nis <= gate and not overflowed:
            break
        copy(c.spare, 0, c.U, 0, size)
        disputed = _states_seen(c, sensor, count, 0.25 * nis / count)
        is_patient = runs[sensor, IN_A_ROW] < c.sensors[sensor, PATIENCE] and not kind & RECOVER
        is_unconfirmed = runs[sensor, PROBATION] == UNCONFIRMED
        if overflowed or is_unconfirmed or not is_patient:
            # Points spread over so wide a covariance would say nothing about the sensor near the reading.
            unscented = False
            status, count = whiten(c, sensor, t, kind, data, x, row, unscented)
            if status != OK:
                return status
        if (is_unconfirmed and not is_patient and not overflowed) or (
            (overflowed or is_unconfirmed) and is_to_blame(c, sensor, count, nis)
        ):
            start_again(c, count)
            row[NIS] = row[LOG_LIKELIHOOD] = math.nan
        elif overflowed:
            return OVERFLOW
        elif is_patient:
            runs[sensor, IN_A_ROW] += 1
            runs[sensor, DISPUTED] = disputed
            row[OUTCOME] = OUTLIER
            return OK
        else:
            _give_in(c, sensor, t, kind, data, row, count, nis)
            widened = True
        row[OUTCOME], runs[sensor, IN_A_ROW] = RECOVERED, 0.0
    if unscented:
        restore_units(c)
    for i in range(n):
        x[i] += c.dx[i]
    for i in range(n if c.tracing else 0):
        c.trace[1 + i] = c.dx[i]
    if c.sizes[GATED] or fixed or runs[sensor, PROBATION] != 0:
        _note_accepted(c, sensor, count, fixed)
    return OK
