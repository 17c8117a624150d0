"""The one loop that live events, replays and queries all go through."""

import math

import numpy as np

from kfengine.kernels.cursor import Cursor
from kfengine.kernels.discretize import continuous_step, repeated_step, varying_steps
from kfengine.kernels.integrate import integrate
from kfengine.kernels.jit import Floats, Ints, entry, inlined, inner
from kfengine.kernels.layout import (
    ANY_UNDETERMINED,
    DISCRETE,
    ESTIMATE,
    HOLD_AT,
    INPUT,
    KIND,
    LOG_LIKELIHOOD,
    MAX_HOLD,
    MEASUREMENT,
    NIS,
    OFFSET,
    OK,
    OVERFLOW,
    SAMPLED,
    SCALARS,
    SENSOR,
    SEQ,
    SIZE,
    STAMP,
    TIME,
    VARYING,
    WORK,
    Belief,
    Model,
    Scratch,
    Track,
)
from kfengine.kernels.predict import predict
from kfengine.kernels.stamps import nanoseconds
from kfengine.kernels.update import update, whiten

LARGEST = 1e300
UNDETERMINED_WIDENING = 1e12


@inner
def _between(start: int, end: int) -> float:
    """Nanoseconds from one time to a later one. Unsigned, since the gap may exceed 292 years."""
    return float(np.uint64(end) - np.uint64(start))


@inlined
def _propagate(model: Model, belief: Belief, t: float, gap: float, scratch: Scratch) -> int:
    """Carry the belief from t seconds over `gap` nanoseconds."""
    if model.sizes[DISCRETE]:
        count = int(min(max(gap / model.matrices[SCALARS, 0, 0] + 0.5, 1.0), 9e18))
        if model.sizes[VARYING]:
            status = varying_steps(model, t, count, scratch)
            if status != OK:
                return status
        else:
            repeated_step(model, count, scratch)
        return OK if predict(belief, scratch.steps[0], scratch) else OVERFLOW
    left, work = gap, model.sizes[WORK]
    while left > 0.0:
        # Cut the gap wherever a held reading runs out.
        span, holding = left, False
        for sensor in range(model.sensors.shape[0]):
            at = model.sensors[sensor, HOLD_AT]
            if at != SAMPLED and belief.held[at] > 0.0:
                span, holding = min(span, belief.held[at]), True
        if holding or model.sizes[VARYING]:
            status, work = integrate(model, belief, t, span / 1e9, work, scratch)
            if status != OK:
                return status
        else:
            continuous_step(model, span / 1e9, scratch)
            if not predict(belief, scratch.steps[0], scratch):
                return OVERFLOW
        for sensor in range(model.sensors.shape[0] if holding else 0):
            at = model.sensors[sensor, HOLD_AT]
            if at != SAMPLED:
                belief.held[at] = max(belief.held[at] - span, 0.0)
        t += span / 1e9
        left -= span
    return OK


@inlined
def _apply(
    model: Model, belief: Belief, t: float, event: Ints, data: Floats, row: Floats, scratch: Scratch
) -> int:
    """Apply an event at its own time, and note in `row` how surprising it was."""
    n, kind, sensor = belief.x.shape[0], event[KIND], event[SENSOR]
    row[NIS] = row[LOG_LIKELIHOOD] = math.nan
    if kind & INPUT:
        for j in range(belief.u.shape[0]):
            belief.u[j] = data[j]
    elif kind & MEASUREMENT and model.sensors[sensor, HOLD_AT] != SAMPLED:
        at = model.sensors[sensor, HOLD_AT]
        belief.held[at] = 0.0
        for j in range(model.sensors[sensor, SIZE]):
            belief.held[at + 1 + j] = data[j]
            if not math.isnan(data[j]):
                belief.held[at] = model.sensors[sensor, MAX_HOLD]
    elif kind & MEASUREMENT:
        status, count = whiten(model, sensor, t, kind, data, belief.x, row[ESTIMATE + n * (n + 2) :], scratch)
        if status != OK or count == 0:
            return status
        fixed, nis, log_likelihood = update(belief, count, scratch)
        if not math.isfinite(log_likelihood):
            return OVERFLOW
        if not fixed:
            row[NIS], row[LOG_LIKELIHOOD] = nis, log_likelihood
    return OK


@inlined
def _in_range(belief: Belief) -> bool:
    n, total = belief.x.shape[0], 0.0
    for i in range(n):
        total += abs(belief.x[i])
        for j in range(i + 1):
            total += belief.L[i, j] ** 2
        for j in range(int(belief.rank[0])):
            total += abs(belief.D[i, j])
    return total < LARGEST


@inlined
def _report(belief: Belief, row: Floats) -> None:
    n, L = belief.x.shape[0], belief.L
    P, flags = ESTIMATE + n, ESTIMATE + n + n * n
    row[ANY_UNDETERMINED] = belief.rank[0]
    for i in range(n):
        row[ESTIMATE + i] = belief.x[i]
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += L[i, k] * L[j, k]
            row[P + i * n + j] = row[P + j * n + i] = total
        row[flags + i] = 0.0
        for j in range(int(belief.rank[0])):
            if belief.D[i, j] != 0.0:
                row[flags + i] = 1.0
        if row[flags + i]:
            size = max(1.0, row[P + i * n + i], belief.x[i] ** 2)
            row[P + i * n + i] += min(UNDETERMINED_WIDENING * size, LARGEST)


@entry
def run(
    cursor: Cursor, start: int, stop: int, now: int, origin: int, out: Floats, first: int
) -> tuple[int, int]:
    """Take the cursor's state, which holds at `now`, through log[start:stop]. `origin` is where t = 0.

    Event `first` and those after it report to the rows of the flat array `out`, the last of which is reused.
    Returns the position reached and a status. An event that fails leaves the state as it was before it.
    """
    return _run(
        cursor.model, cursor.belief, cursor.scratch, cursor.track, start, stop, now, origin, out, first
    )


@entry
def run_reading(
    cursor: Cursor,
    stamp: float,
    scale: int,
    sensor: int,
    value: Floats,
    position: int,
    offset: int,
    now: int,
    origin: int,
    gap: int,
    out: Floats,
) -> int:
    """Log and apply one reading in a single call, if it follows `now` by at most `gap` and there is room.

    Returns its time. Otherwise, or if it fails, returns `now`, having changed nothing.
    """
    track = cursor.track
    log, pool = track.log, track.pool
    full = position >= len(log) or offset + len(value) >= len(pool)
    if full or (position + 1) // track.stride >= len(track.marks) or not abs(stamp) * scale < 9e18:
        return now
    time = nanoseconds(stamp, scale)
    if time <= now or not 0 < time - now <= gap:
        return now
    for j in range(len(value)):
        if math.isinf(value[j]):
            return now
        pool[offset + j] = value[j]
    log[position, TIME] = log[position, STAMP] = time
    log[position, SEQ], log[position, KIND] = position + 1, MEASUREMENT
    log[position, SENSOR], log[position, OFFSET] = sensor, offset
    model, belief, scratch = cursor.model, cursor.belief, cursor.scratch
    _, status = _run(model, belief, scratch, track, position, position + 1, now, origin, out, position)
    return time if status == OK else now


@inner
def _run(
    model: Model,
    belief: Belief,
    scratch: Scratch,
    track: Track,
    start: int,
    stop: int,
    now: int,
    origin: int,
    out: Floats,
    first: int,
) -> tuple[int, int]:
    state, before, unreported, log, pool, marks, stride = track
    width = len(unreported)
    for position in range(start, stop):
        for j in range(len(state)):
            before[j] = state[j]
        index = min((position - first) * width, len(out) - width)
        row = out[index : index + width] if index >= 0 else unreported
        event, status = log[position], OK
        if event[TIME] > now:
            status = _propagate(
                model, belief, _between(origin, now) / 1e9, _between(now, event[TIME]), scratch
            )
            now = event[TIME]
        if status == OK:
            status = _apply(
                model, belief, _between(origin, now) / 1e9, event, pool[event[OFFSET] :], row, scratch
            )
        if status == OK and not _in_range(belief):
            status = OVERFLOW
        if status != OK:
            for j in range(len(state)):
                state[j] = before[j]
            return position, status
        if index >= 0:
            _report(belief, row)
        if (position + 1) % stride == 0 and (position + 1) // stride < len(marks):
            for j in range(len(state)):
                marks[(position + 1) // stride, j] = state[j]
    return stop, OK
