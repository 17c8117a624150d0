"""The one step that live events, replays and queries all go through."""

import math

import numpy as np

from kfengine.kernels.common.cursor import Cursor
from kfengine.kernels.common.events import INPUT, MEASUREMENT, Events
from kfengine.kernels.common.lanes import LANES, copy, fused, load, splat, total
from kfengine.kernels.common.layout import (
    APPLIED,
    BANK,
    DISCRETE,
    HOLD_AT,
    LINEARIZED,
    LOG_LIKELIHOOD,
    MAX_HOLD,
    NIS,
    NONLINEAR,
    OK,
    OUTCOME,
    OVERFLOW,
    PREPARED,
    SAMPLED,
    SCALARS,
    SIZE,
    TUNED,
    VARYING,
)
from kfengine.kernels.common.memory import address_of, move
from kfengine.kernels.expressions.varying import varying_steps
from kfengine.kernels.integrated.integrate import integrate
from kfengine.kernels.jit import Floats, Matrix, Vector, exported, inlined, long_entry
from kfengine.kernels.linear.discretize import continuous_step, repeated_step
from kfengine.kernels.linear.gate import measure
from kfengine.kernels.linear.predict import note_step, predict
from kfengine.kernels.linear.readings import prepare
from kfengine.kernels.linear.report import LARGEST, report
from kfengine.kernels.linear.state import load_state, save_state, wipe
from kfengine.kernels.tuned.run import tuned_step


@inlined
def _between(start: int, end: int) -> float:
    """Nanoseconds from one time to a later one. Unsigned, since the gap may exceed 292 years."""
    return float(np.uint64(end) - np.uint64(start))


@inlined
def _propagate(c: Cursor, t: float, gap: float, work: int) -> int:
    """Carry the belief from t seconds over `gap` nanoseconds."""
    sizes, sensors, held = c.sizes, c.sensors, c.held
    while gap > 0.0:
        # Cut the gap wherever a held reading runs out.
        span, holding, status = gap, False, OK
        for sensor in range(len(sensors) if len(held) else 0):
            at = sensors[sensor, HOLD_AT]
            if at != SAMPLED and held[at] > 0.0:
                span, holding = min(span, held[at]), True
        if not sizes[DISCRETE] and (holding or sizes[VARYING] or sizes[NONLINEAR]):
            status, work = integrate(c, t, span / 1e9, holding, work)
        else:
            if sizes[DISCRETE]:
                count = int(min(max(gap / c.matrices[SCALARS, 0, 0] + 0.5, 1.0), 9e18))
                if sizes[VARYING]:
                    status = varying_steps(c, t, count, work)
                else:
                    repeated_step(c, count)
            else:
                continuous_step(c, span / 1e9)
            if status == OK and not predict(c, c.steps[0]):
                status = OVERFLOW
            if c.tracing:
                note_step(c, c.steps[0], LINEARIZED)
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
def _apply(c: Cursor, t: float, kind: int, sensor: int, data: Floats, row: Floats) -> int:
    """Apply an event at its own time, and note in `row` how surprising it was."""
    row[NIS], row[LOG_LIKELIHOOD], row[OUTCOME] = math.nan, math.nan, APPLIED
    if kind & INPUT:
        for j in range(len(c.u)):
            c.u[j] = data[j]
    elif kind & MEASUREMENT:
        if c.sensors[sensor, PREPARED]:
            kind = prepare(c, sensor, kind, data, row)
            data = c.reading
        at = c.sensors[sensor, HOLD_AT]
        if at == SAMPLED:
            return measure(c, sensor, t, kind, data, row)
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


@exported
def step(c: Cursor, now: int, time: int, kind: int, sensor: int, data: Vector, row: Vector) -> int:
    """Take the cursor's belief, which holds at `now`, to `time`, and apply an event there. Returns a status.

    `row` gets the brief output. A step that fails leaves the belief as it was.
    """
    if c.sizes[BANK] == TUNED:
        return tuned_step(c, now, time, kind, sensor, data, row)
    live = len(c.state) if c.rank[0] > 0 else len(c.state) - c.n * c.w
    copy(c.state, 0, c.before, 0, live)
    status = OK
    if time > now:
        status = _propagate(c, _between(c.origin, now) / 1e9, _between(now, time), c.work)
    if status == OK:
        status = _apply(c, _between(c.origin, max(now, time)) / 1e9, kind, sensor, data, row)
    if status == OK and not _in_range(c):
        status = OVERFLOW
    if status != OK:
        copy(c.before, 0, c.state, 0, live)
        wipe(c)
    return status


@long_entry
def run(
    c: Cursor,
    state: Vector,
    events: Events,
    pool: Vector,
    now: int,
    out: Matrix,
    marks: Matrix,
    traces: Matrix,
) -> tuple[int, int]:
    """Take `state`, which holds at `now`, through the events. Returns how many worked, and a status.

    Each event gets a row of `out`, the state after it in `marks`, and its step in `traces`, where those have
    rows at all.
    """
    load_state(c, state)
    c.tracing = len(traces)
    done, status = 0, OK
    while done < len(events):
        event = events[done]
        row = out[done] if len(out) else c.unreported
        for i in range(len(c.trace) if c.tracing else 0):
            c.trace[i] = 0.0
        status = step(c, now, event.time, event.kind, event.sensor, pool[event.offset :], row)
        if status != OK:
            break
        if len(row) > len(c.unreported):
            report(c, row)
        if len(marks):
            save_state(c, marks[done])
        if c.tracing:
            move(address_of(c.trace), address_of(traces[done]), 8 * len(c.trace))
        now = max(now, event.time)
        done += 1
    c.tracing = 0
    save_state(c, state)
    return done, status
