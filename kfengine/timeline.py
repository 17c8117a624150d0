"""The state along the event log: moving it forward, and rewinding to replay."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kfengine.errors import Error
from kfengine.events import Event
from kfengine.kernels.cursor import Cursor, open_cursor
from kfengine.kernels.jit import Floats, bind
from kfengine.kernels.layout import OK
from kfengine.kernels.run import run, run_reading
from kfengine.limits import Limits
from kfengine.log import EventLog, grown
from kfengine.propagation import NO_MARKS, advance, failure, row_width, state_vector
from kfengine.spec.changes import apply_change
from kfengine.spec.schema import ModelEvent, Spec
from kfengine.spec.system import System


class _Era(NamedTuple):
    """The spec and system in force from the log's `position` on, and the change just before it."""

    position: int
    spec: Spec
    system: System
    change: ModelEvent | None


class Timeline:
    """Keeps the newest state, and a mark every few events from which any other can be recomputed."""

    _run_reading: ClassVar[Callable[..., int] | None] = None

    def __init__(self, spec: Spec, system: System, start: int | None, limits: Limits) -> None:
        self.log = EventLog()
        self.start = start
        self.newest = start
        self.width = row_width(system)
        self._limits = limits
        self._eras = [_Era(0, spec, system, None)]
        unknown = system.own_states * system.diffuse
        self._state = state_vector(system, system.initial_state, system.initial_factor, unknown)
        self._marks = self._state[None].copy()
        self._stride = min(max(len(self._state) // 4, 8), 64)
        self._marked = self._stride
        self._cursor: Cursor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cursor": None}

    def run_staged(self, count: int, out: Floats) -> tuple[int, Error | None]:
        """Apply events staged after the newest, a row of the flat `out` each, until one fails."""
        log, cursor = self.log, self._cursor
        start = log.length
        if cursor is None or log.moved or start + count >= self._marked:
            self._reserve_marks(start + count)
            cursor = self._cursor = self._open(self._eras[-1].system, self._state, self._marks)
            log.moved = False
        now = log.time(0) if self.newest is None else self.newest
        origin = now if self.start is None else self.start
        end, status = run(cursor, start, start + count, now, origin, out, start)
        if end > start:
            self.newest = now = log.time(end - 1)
        if status == OK:
            return count, None
        span = (now - origin) / 1e9, (log.time(end) - origin) / 1e9
        return end - start, failure(status, self._eras[-1].system, *span)

    def append(self, time: int, event: Event) -> Floats:
        """Apply an event at or after the newest time, and return its row."""
        log, row = self.log, np.empty(self.width)
        era = None if event.change is None else self._after(self._eras[-1], event.change, log.length + 1)
        log.stage(log.length, time, event)
        _, error = self.run_staged(1, row)
        if error is not None:
            raise error
        log.keep(time, event)
        if era is not None:
            self._eras.append(era)
            self._cursor = None
        return row

    def append_reading(self, stamp: float, scale: int, sensor: int, value: Floats, gap: int) -> Floats | None:
        """`append` in one kernel call, for a reading within `gap` of the newest. `value` must be 1-D float64.

        None, with nothing changed, where that will not do.
        """
        log, cursor, now = self.log, self._cursor, self.newest
        if cursor is None or now is None or log.moved:
            return None
        row, origin = np.empty(self.width), now if self.start is None else self.start
        if Timeline._run_reading is None:
            strided = np.empty(4)[::2]
            Timeline._run_reading = bind(run_reading, cursor, 0.0, 0, 0, strided, 0, 0, 0, 0, 0, row)
        time = Timeline._run_reading(
            cursor, stamp, scale, sensor, value, log.length, log.used, now, origin, gap, row
        )
        if time == now:
            return None
        self.newest = time
        log.length += 1
        log.used += len(value)
        return row

    def insert(self, position: int, time: int, event: Event) -> Floats:
        """Put a late event in its place and replay. Returns its own row, then the newest event's."""
        log, stop = self.log, self.log.length + 1
        eras = self._eras_with(position, event.change)
        self._reserve_marks(stop)
        self._cursor = None
        redone = slice(position // self._stride + 1, stop // self._stride + 1)
        saved, out = self._marks[redone].copy(), np.empty((2, self.width))
        log.stage(position, time, event)
        try:
            self._state = self._replay(eras, position, stop, self._marks, out)
        except Error:
            log.drop(position)
            self._marks[redone] = saved
            raise
        log.keep(time, event)
        self._eras = eras
        return out

    def estimate(self, time: int) -> Floats:
        """The row for `time`, from the events up to it. It must not be before the start."""
        log = self.log
        count = log.length if time == self.newest else log.count_until(time)
        if count == log.length:
            state = self._state.copy()
        else:
            state = self._replay(self._eras, count, count, NO_MARKS, np.empty((1, self.width)))
        now = self._time_before(count)
        era = self._eras[self._era_index(self._eras, count)]
        return advance(era.system, state, now, time, now if self.start is None else self.start)

    def _open(self, system: System, state: Floats, marks: Floats) -> Cursor:
        return open_cursor(*system.model, state, self.log.rows, self.log.pool, marks, self._stride)

    def _reserve_marks(self, events: int) -> None:
        if events >= self._marked:
            self._marks = grown(self._marks, events // self._stride + 1)
            self._marked = len(self._marks) * self._stride

    def _time_before(self, position: int) -> int:
        """When the state that awaits the event at `position` holds."""
        return self.start if position == 0 and self.start is not None else self.log.time(max(position - 1, 0))

    @staticmethod
    def _era_index(eras: list[_Era], position: int) -> int:
        return bisect_left(eras, position + 1, key=lambda era: era.position) - 1

    def _replay(self, eras: list[_Era], first: int, stop: int, marks: Floats, out: Floats) -> Floats:
        """The state before `stop`, from the last mark at or before `first`."""
        log, mark = self.log, first // self._stride
        state: Floats = self._marks[mark].copy()
        position, origin = mark * self._stride, self._time_before(0)
        index = self._era_index(eras, position)
        while position < stop:
            system, index = eras[index].system, index + 1
            end = min(stop, eras[index].position) if index < len(eras) else stop
            cursor, now = self._open(system, state, marks), self._time_before(position)
            position, status = run(cursor, position, end, now, origin, out.reshape(-1), first)
            if status != OK:
                span = (self._time_before(position) - origin) / 1e9, (log.time(position) - origin) / 1e9
                raise failure(status, system, *span)
        return state

    def _eras_with(self, position: int, change: ModelEvent | None) -> list[_Era]:
        """The eras once an event is inserted. Changes are partial, so those after a new one build on it."""
        kept = self._era_index(self._eras, position) + 1
        eras = self._eras[:kept]
        if change is not None:
            eras.append(self._after(eras[-1], change, position + 1))
        for era in self._eras[kept:]:
            if change is not None and era.change is not None:
                eras.append(self._after(eras[-1], era.change, era.position + 1))
            else:
                eras.append(era._replace(position=era.position + 1))
        return eras

    def _after(self, era: _Era, change: ModelEvent, position: int) -> _Era:
        return _Era(position, *apply_change(era.spec, era.system, change, self._limits), change)
