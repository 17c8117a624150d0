"""A self-tuning filter's step, forwards and backwards in time."""

import math

import numpy as np

from kfengine.kernels.common.cursor import Cursor
from kfengine.kernels.common.events import MEASUREMENT, Events
from kfengine.kernels.common.layout import (
    APPLIED,
    INNOVATION,
    LOG_LIKELIHOOD,
    NIS,
    OK,
    OUTCOME,
    OUTLIER,
    OVERFLOW,
    PREPARED,
    RECOVERED,
    SIZE,
    VELOCITY,
    WIDEST,
)
from kfengine.kernels.jit import Floats, Matrix, Vector, entry, exported, inlined, kernel, long_entry
from kfengine.kernels.linear.report import report
from kfengine.kernels.linear.state import load_state, save_state
from kfengine.kernels.prepared.readings import keep_in_range
from kfengine.kernels.tuned.parts import axis_of, channel_of, group_of
from kfengine.kernels.tuned.reading import LARGEST, as_rates, gather
from kfengine.kernels.tuned.summary import sum_up
from kfengine.kernels.tuned.take import UNJUDGED, take_part

_LOG_TWO_PI = math.log(2.0 * math.pi)


@inlined
def _pass_time(c: Cursor, earlier: int, later: int) -> None:
    """The members stay as they are until a reading comes, so that a prediction changes nothing."""
    gap = float(np.uint64(later) - np.uint64(earlier)) / 1e9 if later > earlier else 0.0
    for number in range(len(c.groups)):
        group_of(c, number).elapsed += gap
    for number in range(c.n // 2):
        axis_of(c, number).since += gap


@inlined
def _note_surprise(c: Cursor, sensor: int, row: Floats) -> None:
    nis, logs = 0.0, 0.0
    for component in range(c.sensors[sensor, SIZE]):
        white = row[INNOVATION + c.sizes[WIDEST] + component]
        if not math.isnan(white):
            nis += white * white
            logs += _LOG_TWO_PI + math.log(c.vector[component])
    row[NIS] = min(nis, 1e300)
    row[LOG_LIKELIHOOD] = -0.5 * (row[NIS] + logs)


@kernel
def _take(c: Cursor, kind: int, sensor: int, data: Floats, row: Floats, direction: float) -> None:
    """A reading is an outlier if all of its groups say so. `direction` is -1 where time runs backwards."""
    for i in range(2 * c.sizes[WIDEST]):
        row[INNOVATION + i] = math.nan
    outcome = UNJUDGED
    for number in range(len(c.groups)):
        for of_rates in range(2):
            count = gather(c, number, sensor, kind, data, of_rates)
            for k in range(count if of_rates else 0):
                c.residual[k] *= direction
            own = take_part(c, number, sensor, count, of_rates, row) if count else UNJUDGED
            if own != UNJUDGED and (outcome in (UNJUDGED, OUTLIER) or own == RECOVERED):
                outcome = own
    if outcome != UNJUDGED:
        row[OUTCOME] = outcome
        _note_surprise(c, sensor, row)


@inlined
def _prepare(c: Cursor, kind: int, sensor: int, data: Floats, row: Floats) -> None:
    """Leave the reading in `c.reading`, less what is out of range, and with a velocity as rates."""
    if not keep_in_range(c, sensor, kind, data):
        row[OUTCOME] = OUTLIER
    if c.sensors[sensor, PREPARED] & VELOCITY:
        as_rates(c)


@exported
def tuned_step(c: Cursor, now: int, time: int, kind: int, sensor: int, data: Vector, row: Vector) -> int:
    """As `step` is for a single model."""
    row[NIS], row[LOG_LIKELIHOOD], row[OUTCOME] = math.nan, math.nan, APPLIED
    if kind & MEASUREMENT:
        if c.sensors[sensor, PREPARED]:
            _prepare(c, kind, sensor, data, row)
            data = c.reading
        for component in range(c.sensors[sensor, SIZE]):
            if abs(data[component]) > LARGEST:
                return OVERFLOW
    _pass_time(c, now, time)
    if kind & MEASUREMENT:
        _take(c, kind, sensor, data, row, 1.0)
    sum_up(c)
    return OK


@entry
def turn_round(c: Cursor, state: Vector) -> None:
    """Make a state ready to run backwards. It keeps what it has learned, and forgets where the signal is."""
    load_state(c, state)
    for number in range(len(c.groups)):
        group = group_of(c, number)
        group.elapsed = group.opening = 0.0
        group.step = group.spike = group.shock = group.following = 0.0
    for number in range(c.n // 2):
        axis = axis_of(c, number)
        axis.seen = axis.begun = 0.0
    for sensor in range(len(c.runs)):
        for index in range(c.n):
            channel_of(c, sensor, index).seen = 0.0
    save_state(c, state)


@long_entry
def run_backwards(
    c: Cursor, state: Vector, events: Events, pool: Vector, earlier: int, before: Matrix, after: Matrix
) -> None:
    """Take `state`, which holds at the last event's time, back through them all and on to the time `earlier`.

    Each event gets an output from before it was taken, and one from after. Their rates have the wrong sign.
    """
    load_state(c, state)
    for index in range(len(events) - 1, -1, -1):
        event, row = events[index], after[index]
        sum_up(c)
        report(c, before[index])
        row[NIS] = math.nan
        if event.kind & MEASUREMENT:
            data = pool[event.offset :]
            if c.sensors[event.sensor, PREPARED]:
                _prepare(c, event.kind, event.sensor, data, row)
                data = c.reading
            _take(c, event.kind, event.sensor, data, row, -1.0)
            sum_up(c)
        report(c, row)
        _pass_time(c, events[index - 1].time if index else earlier, event.time)
    save_state(c, state)
