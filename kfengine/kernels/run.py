"""The one loop that live events, replays and queries all go through."""

import math

import numpy as np

from kfengine.kernels.cursor import Cursor, Handle, borrow
from kfengine.kernels.discretize import continuous_step, repeated_step, varying_steps
from kfengine.kernels.gate import measure
from kfengine.kernels.integrate import integrate
from kfengine.kernels.jit import Floats, entry, inlined, inner
from kfengine.kernels.lanes import LANES, copy, fused, load, splat, total
from kfengine.kernels.layout import (
    APPLIED,
    DISCRETE,
    HOLD_AT,
    INPUT,
    KIND,
    LINEARIZED,
    LOG_LIKELIHOOD,
    MAX_HOLD,
    MEASUREMENT,
    NIS,
    NONLINEAR,
    OFFSET,
    OK,
    OUTCOME,
    OVERFLOW,
    SAMPLED,
    SCALARS,
    SENSOR,
    SEQ,
    SIZE,
    STAMP,
    TIME,
    TIMED,
    VARYING,
)
from kfengine.kernels.predict import note_step, predict
from kfengine.kernels.report import LARGEST, report
from kfengine.kernels.stamps import nanoseconds
from kfengine.kernels.unseen import set_aside, take_back


@inlined
def _between(start: int, end: int) -> float:
    """Nanoseconds from one time to a later one. Unsigned, since the gap may exceed 292 years."""
    return float(np.uint64(end) - np.uint64(start))


@inlined
def _propagate(c: Cursor, position: int, t: float, gap: float) -> int:
    """Carry the belief from t seconds over `gap` nanoseconds."""
    sizes, sensors, held, work = c.sizes, c.sensors, c.held, c.work
    while gap > 0.0:
        # Cut the gap wherever a held reading runs out.
        span, holding, status = gap, False, OK
        for sensor in range(len(sensors) if len(held) else 0):
            at = sensors[sensor, HOLD_AT]
            if at != SAMPLED and held[at] > 0.0:
                span, holding = min(span, held[at]), True
        if not sizes[DISCRETE] and (holding or sizes[VARYING] or sizes[NONLINEAR]):
            unseen = set_aside(c) if holding and c.rank[0] > 0 and not sizes[TIMED] else 0
            status, work = integrate(c, position, t, span / 1e9, holding, work)
            if unseen:
                take_back(c, unseen, span / 1e9)
        else:
            if sizes[DISCRETE]:
                count = int(min(max(gap / c.matrices[SCALARS, 0, 0] + 0.5, 1.0), 9e18))
                if sizes[VARYING]:
                    status = varying_steps(c, t, count)
                else:
                    repeated_step(c, count)
            else:
                continuous_step(c, span / 1e9)
            if status == OK and not predict(c, c.steps[0]):
                status = OVERFLOW
            if position < len(c.trace):
                note_step(c, position, c.steps[0], LINEARIZED)
        if status != OK:
            return status
        for sensor in range(len(sensors) if holding else 0):
            at = sensors[sensor, HOLD_AT]
            if at != SAMPLED:
                held[at] = max(held[at] - span, 0.0)
        t += span / 1e9
        gap -= span
    return OK


@inlined
def _apply(c: Cursor, position: int, t: float, row: Floats) -> int:
    """Apply an event at its own time, and note in `row` how surprising it was."""
    kind, sensor, data = c.log[position, KIND], c.log[position, SENSOR], c.pool[c.log[position, OFFSET] :]
    row[NIS], row[LOG_LIKELIHOOD], row[OUTCOME] = math.nan, math.nan, APPLIED
    if kind & INPUT:
        for j in range(len(c.u)):
            c.u[j] = data[j]
    elif kind & MEASUREMENT:
        at = c.sensors[sensor, HOLD_AT]
        if at == SAMPLED:
            return measure(c, position, sensor, t, kind, data, row)
        c.held[at] = 0.0
        for j in range(c.sensors[sensor, SIZE]):
            c.held[at + 1 + j] = data[j]
            if not math.isnan(data[j]):
                c.held[at] = c.sensors[sensor, MAX_HOLD]
    return OK


@inlined
def _in_range(c: Cursor) -> bool:
    squares, size = splat(0.0), 0.0
    for at in range(0, c.n * c.w, LANES):
        squares = fused(load(c.U, at), load(c.U, at), squares)
    for i in range(c.n):
        size += abs(c.x[i])
        for j in range(int(c.rank[0])):
            size += abs(c.D[i, j])
    return size + total(squares) < LARGEST


@inner
def _run(c: Cursor, start: int, stop: int, now: int, out: Floats, first: int) -> tuple[int, int]:
    state, width, length = c.state, c.width, len(c.state)
    for position in range(start, stop):
        live = length if c.rank[0] > 0 else length - c.n * c.w
        copy(state, 0, c.before, 0, live)
        index = min((position - first) * width, len(out) - width)
        row = out[index : index + width] if index >= 0 else c.unreported
        time, status = c.log[position, TIME], OK
        if time > now:
            status = _propagate(c, position, _between(c.origin, now) / 1e9, _between(now, time))
            now = time
        if status == OK:
            status = _apply(c, position, _between(c.origin, now) / 1e9, row)
        if status == OK and not _in_range(c):
            status = OVERFLOW
        if status != OK:
            copy(c.before, 0, state, 0, live)
            return position, status
        if len(row) > len(c.unreported):
            report(c, row)
        if (position + 1) & (c.stride - 1) == 0 and (position + 1) // c.stride < len(c.marks):
            copy(state, 0, c.marks, (position + 1) // c.stride * length, length)
    return stop, OK


@entry
def run(handle: Handle, start: int, stop: int, now: int, out: Floats, first: int) -> tuple[int, int]:
    """Take the cursor's state, which holds at `now`, through log[start:stop].

    Event `first` and those after it report to the rows of the flat array `out`, the last of which is reused.
    Returns the position reached and a status. An event that fails leaves the state as it was before it.
    """
    return _run(borrow(handle), start, stop, now, out, first)


@entry
def run_reading(
    handle: Handle,
    stamp: float,
    scale: int,
    sensor: int,
    value: Floats,
    position: int,
    offset: int,
    seq: int,
    now: int,
    gap: int,
    out: Floats,
) -> int:
    """Log and apply one reading in a single call, if it follows `now` by at most `gap` and there is room.

    Returns its time. Otherwise, or if it fails, returns `now`, having changed nothing.
    """
    c = borrow(handle)
    log, pool = c.log, c.pool
    full = position >= len(log) or offset + len(value) >= len(pool)
    if full or (position + 1) // c.stride >= len(c.marks) or not abs(stamp) * scale < 9e18:
        return now
    time = nanoseconds(stamp, scale)
    if time <= now or not 0 < time - now <= gap or len(value) != c.sensors[sensor, SIZE]:
        return now
    for j in range(len(value)):
        if math.isinf(value[j]):
            return now
        pool[offset + j] = value[j]
    log[position, TIME] = log[position, STAMP] = time
    log[position, SEQ], log[position, KIND] = seq, MEASUREMENT
    log[position, SENSOR], log[position, OFFSET] = sensor, offset
    return time if _run(c, position, position + 1, now, out, position)[1] == OK else now
