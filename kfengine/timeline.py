"""The state along one segment's events: moving it forward, and rewinding to replay."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from kfengine.belief import check_start
from kfengine.errors import Error
from kfengine.events import Entry
from kfengine.geodesy import Point
from kfengine.kernels.common.layout import KIND, MODEL, OK
from kfengine.kernels.jit import Floats
from kfengine.kernels.linear.run import run
from kfengine.limits import NO_LIMITS, Limits
from kfengine.log import EventLog, grown
from kfengine.propagation import NO_ROWS, advance, failure, row_width
from kfengine.retractions import Retractions
from kfengine.spec.changes import changed_setup, check_change
from kfengine.spec.system import System, shared_system

BLOCK = 1024
_NO_OUTPUT = np.empty(0)


class Start(NamedTuple):
    """How a segment began: its number, the time at which t = 0 if it has one, and whether with a prior."""

    segment: int
    time: int | None
    informed: bool


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive events, and all that replaying them needs: the setup in force, and the state at `before`.

    `retracted` holds the events that were taken back from this stretch of time, and their retractions.
    """

    start: Start
    before: int | None
    setup: str
    origin: Point | None
    state: Floats
    log: EventLog
    retracted: list[Entry] = field(default_factory=list)

    @property
    def last(self) -> int:
        return self.log.time(self.log.length - 1) if self.log.length else -(2**63)


class Era(NamedTuple):
    """The setup in force from the log's `position` on. Its system is shared, and rebuilt if need be."""

    position: int
    setup: str
    limits: Limits

    @property
    def system(self) -> System:
        return shared_system(self.setup, self.limits)


def eras_of(log: EventLog, eras: list[Era], position: int, limits: Limits = NO_LIMITS) -> list[Era]:
    """`eras` up to `position`, then one for each model event from there on. Each builds on the last."""
    eras = [era for era in eras if era.position <= position]
    if log.notes:
        for at in (position + np.flatnonzero(log.rows[position : log.length, KIND] == MODEL)).tolist():
            eras.append(
                Era(at + 1, changed_setup(eras[-1].setup, log.entry(at).event.document or ""), limits)
            )
    return eras


class Timeline:
    """Keeps the newest state, and a mark every few events from which any other can be recomputed.

    It begins as a block that has not been played: call `replay` before anything else, if that has events.
    """

    def __init__(self, block: Block, limits: Limits, system: System | None = None) -> None:
        self.start, self.before, self.log, self.retracted = (
            block.start,
            block.before,
            block.log,
            Retractions(block.retracted),
        )
        self.origin, self.newest, self.limits = block.origin, block.before, limits
        self.eras = eras_of(self.log, [Era(0, block.setup, NO_LIMITS)], 0)
        self.system = system or self.eras[0].system
        self.width = row_width(self.system)
        self._state, self._marks = block.state.copy(), block.state[None].copy()
        self._stride = 8 if len(self._state) < 128 else 32 if len(self._state) < 512 else 64
        self._marked = self._stride

    @property
    def nbytes(self) -> int:
        """About how much memory it holds, with the kernel's working space."""
        log, integrates = self.log, self.system.event_seconds == np.inf
        scratch = self._state.nbytes * (50 if integrates else 12) + 5 * self.system.model.matrices[0].nbytes
        return int(
            log.rows.nbytes
            + log.pool.nbytes
            + log.noted_bytes
            + 700 * len(self.retracted)
            + self._marks.nbytes
            + scratch
        )

    def _ready(self, count: int) -> None:
        """Make room for the marks of so many more events."""
        if self.log.length + count >= self._marked:
            self._marks = grown(self._marks, (self.log.length + count) // self._stride + 1)
            self._marked = len(self._marks) * self._stride

    def _run(self, system: System, start: int, stop: int, out: Floats, first: int, work: int) -> tuple[int, int]:
        """Event `first` and those after it report to the rows of `out`, the last of which is reused."""
        log, stride, out = self.log, self._stride, out.reshape(-1, self.width)
        cursor, status = system.borrow_cursor(self.start.time or 0, work), OK
        while start < stop and status == OK:
            end = min(stop, (start // stride + 1) * stride)
            rows, now = np.empty((end - start, self.width)), self._time_before(start)
            done, status = run(cursor, self._state, log.rows[start:end], log.pool, now, rows, NO_ROWS, NO_ROWS)
            for position in range(max(start, first), start + done if len(out) else 0):
                out[min(position - first, len(out) - 1)] = rows[position - start]
            start += done
            if done and start % stride == 0:
                self._marks[start // stride] = self._state
        system.give_back(cursor)
        return start, status

    def run_staged(self, count: int, out: Floats) -> tuple[int, Error | None]:
        """Apply events staged after the newest, a row of the flat `out` each, until one fails."""
        log, start = self.log, self.log.length
        self._ready(count)
        end, status = self._run(self.system, start, start + count, out, start, self.limits.work)
        if end > start:
            self.newest = log.time(end - 1)
        return end - start, None if status == OK else self._failure(status, self.system, end)

    def insert(self, position: int, entry: Entry) -> Floats:
        """Put an event in its place and replay. Returns its own row, then the newest event's."""
        eras, out = self.eras, np.empty((2, self.width))
        self.put(position, entry, self.limits)
        try:
            if entry.event.kind == MODEL:
                for era in self.eras[len([era for era in eras if era.position <= position]) :]:
                    check_change(self.system, era.system)
                    check_start(era.system, self.start.time is not None, self.start.informed)
            self.replay(position, out, self.limits.work)
        except Error:
            self.log.remove(position, position + 1)
            self.eras = eras
            raise
        if position == self.log.length - 1:
            out[1] = out[0]
        return out

    def retract(self, position: int) -> Entry:
        eras, entry = self.eras, self.take(position)
        try:
            self.replay(position, _NO_OUTPUT, self.limits.work)
        except Error:
            self.log.insert(position, entry)
            self.eras = eras
            raise
        return entry

    def put(self, position: int, entry: Entry, limits: Limits = NO_LIMITS) -> None:
        """Insert an event, leaving the replay to the caller."""
        self.log.insert(position, entry)
        self._shift(position, entry, 1, limits)

    def take(self, position: int) -> Entry:
        """Remove an event, leaving the replay to the caller."""
        entry = self.log.entry(position)
        self.log.remove(position, position + 1)
        self._shift(position, entry, -1, NO_LIMITS)
        return entry

    def _shift(self, position: int, entry: Entry, by: int, limits: Limits) -> None:
        if entry.event.kind == MODEL:
            self.eras = eras_of(self.log, self.eras, position, limits)
        elif self.eras[-1].position > position:
            self.eras = [
                era._replace(position=era.position + by * (era.position > position)) for era in self.eras
            ]

    def replay(self, first: int, out: Floats = _NO_OUTPUT, work: int = NO_LIMITS.work) -> None:
        """Recompute the state after a change to the log at `first`. If that fails, nothing has changed."""
        log, stride = self.log, self._stride
        self._ready(0)
        redone = slice(first // stride + 1, log.length // stride + 1)
        marks, state = self._marks[redone].copy(), self._state.copy()
        appended = first == log.length - 1 and len(out) > 0
        try:
            if not appended:
                self._state[:] = self._marks[first // stride]
            self._through_eras(first if appended else first // stride * stride, log.length, out, first, work)
            self.system = self.eras[-1].system
        except Error:
            self._marks[redone], self._state[:] = marks, state
            raise
        self.newest = log.time(log.length - 1) if log.length else self.before

    def replay_seconds(self, position: int) -> float:
        """About how long it takes to replay from there."""
        if self.eras[-1].position > position // self._stride * self._stride:
            return np.inf
        return (self.log.length - position + self._stride) * self.system.event_seconds

    def prediction(self, time: int) -> Callable[[], Floats]:
        """What gives the row for the newest time or a later one, from a copy of the state."""
        now, origin = self._time_before(self.log.length), self.start.time or 0
        return partial(advance, self.system, self._state.copy(), now, time, origin, self.limits.work)

    def block(self, start: int, stop: int, retracted: list[Entry]) -> Block:
        """A copy of those events. `start` must be a multiple of BLOCK."""
        before, state = self.log.time(start - 1) if start else self.before, self._marks[start // self._stride]
        log = self.log.copy(start, stop)
        return Block(self.start, before, self._era_at(start).setup, self.origin, state.copy(), log, retracted)

    def discard(self, count: int) -> None:
        """Forget the first `count` events, a multiple of BLOCK."""
        first, marks = self._era_at(count)._replace(position=0), self.log.length // self._stride + 1
        self.eras = [first] + [
            era._replace(position=era.position - count) for era in self.eras if era.position > count
        ]
        self.before = self.log.time(count - 1)
        self._marks[: marks - count // self._stride] = self._marks[count // self._stride : marks]
        self.log.remove(0, count)
        self.log.shrink()
        if self.log.moved:
            self._marks = self._marks[: len(self.log.rows) // self._stride + 1].copy()
            self._marked = len(self._marks) * self._stride

    def _time_before(self, position: int) -> int:
        """When the state that awaits the event at `position` holds."""
        return (
            self.before if position == 0 and self.before is not None else self.log.time(max(position - 1, 0))
        )

    def _era_at(self, position: int) -> Era:
        return self.eras[bisect_left(self.eras, position + 1, key=lambda era: era.position) - 1]

    def _failure(self, status: int, system: System, position: int) -> Error:
        origin = self.start.time or 0
        span = (self._time_before(position) - origin) / 1e9, (self.log.time(position) - origin) / 1e9
        return failure(status, system, *span)

    def _through_eras(self, start: int, stop: int, out: Floats, first: int, work: int) -> None:
        ends = [era.position for era in self.eras[1:]] + [stop]
        for era, end in zip(self.eras, ends, strict=True):
            if (begin := max(start, era.position)) < min(end, stop):
                reached, status = self._run(era.system, begin, min(end, stop), out, first, work)
                if status != OK:
                    raise self._failure(status, era.system, reached)
