"""The state along the event log: moving it forward, and rewinding to replay."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from kfengine.errors import Error
from kfengine.events import Event
from kfengine.kernels.jit import Floats
from kfengine.kernels.layout import OK
from kfengine.limits import Limits
from kfengine.log import EventLog, grown
from kfengine.propagation import NO_MARKS, advance, bound_run, failure, row_width, state_vector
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

    def run_staged(self, count: int, out: Floats) -> tuple[int, Error | None]:
        """Apply events staged after the newest, a row of `out` each. Stops at the first that fails."""
        log, system = self.log, self._eras[-1].system
        start = log.length
        if start + count >= self._marked:
            self._reserve_marks(start + count)
        now = log.time(0) if self.newest is None else self.newest
        origin = now if self.start is None else self.start
        end, status = bound_run()(
            *system.model, self._state, log.rows, log.pool, start, start + count, now, origin,
            self._marks, self._stride, out, start,
        )  # fmt: skip
        if end > start:
            self.newest = now = log.time(end - 1)
        if status == OK:
            return count, None
        return end - start, failure(status, system, (now - origin) / 1e9, (log.time(end) - origin) / 1e9)

    def append(self, time: int, event: Event) -> Floats:
        """Apply an event at or after the newest time, and return its row."""
        log, out = self.log, np.empty((1, self.width))
        eras = [] if event.change is None else [self._after(self._eras[-1], event.change, log.length + 1)]
        log.stage(log.length, time, event)
        _, error = self.run_staged(1, out)
        if error is not None:
            raise error
        log.keep(time, event)
        self._eras += eras
        row: Floats = out[0]
        return row

    def insert(self, position: int, time: int, event: Event) -> Floats:
        """Put a late event in its place and replay. Returns its own row, then the newest event's."""
        log, stop = self.log, self.log.length + 1
        eras = self._eras_with(position, event.change)
        self._reserve_marks(stop)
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
            position, status = bound_run()(
                *system.model, state, log.rows, log.pool, position, end, self._time_before(position), origin,
                marks, self._stride, out, first,
            )  # fmt: skip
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
