"""One filter's whole record, and the one way by which an event enters it."""

from collections.abc import Callable, Iterable
from time import time_ns
from typing import Any, NamedTuple

import numpy as np
import orjson

from kfengine.admission import Admission
from kfengine.archive import Archive
from kfengine.belief import check_start, prior
from kfengine.blueprint import Blueprint
from kfengine.clock import LATEST
from kfengine.errors import Error, IdConflictError, InvalidError, TooLateError, WouldStallError
from kfengine.events import UNTIMED, Entry, Event
from kfengine.geodesy import Point
from kfengine.kernels.common.layout import ANY_UNDETERMINED, GEODETIC, INNOVATION, MODEL, RESET, RETRACT
from kfengine.kernels.jit import Floats
from kfengine.limits import Limits
from kfengine.log import EventLog
from kfengine.results import Estimate
from kfengine.retractions import Retractions
from kfengine.timeline import BLOCK, Block, Start, Timeline

# What a hurried caller will wait for one step.
QUICK_SECONDS = 0.005


class Outcome(NamedTuple):
    """`row` is None where no estimate is left."""

    row: Floats | None
    seq: int
    duplicate: bool = False
    replayed: int = 0


class Ledger:
    """The open timeline and the archive behind it.

    An event after the newest and before `ceiling` cannot be a resend of a timed one. Once the log is `full`
    events long, `tidy` has blocks to cut. Each accepted event goes to `journal`, if there is one, as its
    time and then its own fields. `replayed` tallies the events that were redone.
    """

    def __init__(self, blueprint: Blueprint, limits: Limits, block: Block | None = None) -> None:
        self.blueprint, self.limits, self.seq, self.replayed = blueprint, limits, 0, 0
        self.timeline = (
            Timeline(block, limits) if block else Timeline(blueprint.first_block(), limits, blueprint.system)
        )
        self.admission = Admission(blueprint, self.timeline.start.time)
        self.archive = Archive(blueprint.reader, blueprint.slack)
        self.journal: list[tuple[Any, ...]] | None = None
        self.ceiling, self.full = LATEST + 1, blueprint.spec.rewind + BLOCK + 1

    @property
    def nbytes(self) -> int:
        return 6000 + self.timeline.nbytes + (self.archive.nbytes if self.archive.segments else 0)

    def prediction(self, time: int) -> Callable[[], Estimate]:
        """What gives the estimate at or after the newest time, however the ledger changes meanwhile."""
        columns, seq, origin, row = (
            self.blueprint.columns,
            self.seq,
            self.timeline.origin,
            self.timeline.prediction(time),
        )
        return lambda: Estimate(columns, columns.views(row()), seq, time, origin)

    def enter(self, event: Event) -> Outcome:
        """Admit and apply one event. A refusal changes nothing, except that a jump is remembered."""
        admission = self.admission
        refused_jump, admission.refused_jump = admission.refused_jump, None
        try:
            outcome = self._enter(event, refused_jump)
        except WouldStallError:
            admission.refused_jump = refused_jump
            raise
        self.replayed += outcome.replayed
        self.tidy()
        return outcome

    def _enter(self, event: Event, refused_jump: int | None) -> Outcome:
        timeline, archive = self.timeline, self.archive
        log, newest = timeline.log, timeline.newest
        if event.kind & (MODEL | RESET | RETRACT) and archive.hurried:
            raise WouldStallError
        original = None
        if event.id is not None or event.stamp != UNTIMED:
            original = archive.match(
                event, log.like(event, self.blueprint.slack), timeline.retracted.like(event)
            )
        try:
            if original is None and (original := archive.find(event, event.kind == RESET)) is None:
                time = self._admit(event, refused_jump)
        except Error as error:
            if error.code not in ("too_late", "off_grid") or (original := archive.find(event, True)) is None:
                raise
        if original is not None:
            return Outcome(
                None if newest is None else timeline.prediction(newest)(), original, duplicate=True
            )
        if event.kind == RESET:
            return self._reset(time, event)
        if event.kind == RETRACT:
            return self._retract(event)
        position = log.count_until(time)
        if archive.hurried and timeline.replay_seconds(position) > QUICK_SECONDS:
            raise WouldStallError
        origin = timeline.origin
        if event.kind & GEODETIC:
            origin = origin or Point.of(event.numbers[: self.blueprint.reader.sizes[event.sensor]])
            event = self.project(event, origin)
        own, row = timeline.insert(position, Entry(time, self.seq + 1, event))
        timeline.origin, brief = origin, self.blueprint.columns.state.start
        row[:ANY_UNDETERMINED], row[INNOVATION:brief] = own[:ANY_UNDETERMINED], own[INNOVATION:brief]
        self._accept(time, event)
        return Outcome(row, self.seq, replayed=log.length - 1 - position)

    def _admit(self, event: Event, refused_jump: int | None) -> int:
        timeline, admission = self.timeline, self.admission
        log, newest = timeline.log, timeline.newest
        others = None if event.id is None else log.by_id.get(event.id)
        if others and log.position(*others[-1]) >= admission.window(timeline):
            raise IdConflictError(
                f"id {event.id!r} belongs to an event with other content. Use a new id.", "id"
            )
        if event.kind & (RESET | RETRACT):
            return time_ns() if event.stamp == UNTIMED else event.stamp
        time = admission.time_of(event.stamp)
        if newest is not None and time < newest:
            admission.check_late(timeline, time)
        elif newest is not None:
            admission.check_jump(newest, time, refused_jump)
        return time

    def project(self, event: Event, origin: Point | None) -> Event:
        """The fix with its metres in front."""
        size = self.blueprint.reader.sizes[event.sensor]
        if origin is None:
            if not np.isnan(event.numbers[:size]).all():
                detail = "The first fix sets the origin, so it needs a latitude and a longitude."
                raise InvalidError(f"{detail} Or give the spec an origin.", "value")
            return event
        return event._replace(numbers=origin.metres(event.numbers[:size]) + event.numbers[size:])

    def _accept(self, time: int, event: Event) -> None:
        self.seq += 1
        if self.admission.anchor is None and event.kind != RETRACT:
            self.admission.anchor = time
        if self.journal is not None:
            self.journal.append((time, *event))

    def _reset(self, time: int, event: Event) -> Outcome:
        old, keys = self.timeline, orjson.loads(event.document or "")
        check_start(old.system, True, "state" in keys, "state")
        state = prior(old.system, keys.get("state"), keys.get("covariance"), "")
        start, origin = Start(old.start.segment + 1, time, "state" in keys), keys.get("origin")
        block = Block(
            start, time, old.eras[-1].setup, Point(**origin) if origin else old.origin, state, EventLog()
        )
        timeline = Timeline(block, self.limits, old.system)
        row = timeline.insert(0, Entry(time, self.seq + 1, event))[0]
        self._cut(max(old.log.length, 1), closing=True)
        self.timeline, self.admission = timeline, Admission(self.blueprint, time)
        self._accept(time, event)
        self.archive.note_reset(event, self.seq)
        return Outcome(row, self.seq)

    def _retract(self, event: Event) -> Outcome:
        timeline, seq = self.timeline, orjson.loads(event.document or "")["seq"]
        position, window = timeline.log.position_of(seq), self.admission.window(timeline)
        if seq > self.seq:
            raise InvalidError(f"seq {seq} has not been stored; the latest is {self.seq}.", "seq")
        if seq in timeline.retracted.seqs:
            raise InvalidError(
                f"seq {seq} is a retraction, or was retracted already. Nothing is left to do.", "seq"
            )
        if position is None or position < window:
            raise TooLateError(f"seq {seq} has left the rewind window. A reset starts afresh instead.", "seq")
        if timeline.log.entry(position).event.kind == RESET:
            raise InvalidError(f"seq {seq} is a reset, and nothing rewinds across one. Reset again.", "seq")
        self._bury(timeline.retract(position), event, window)
        newest = timeline.newest
        row = None if newest is None else timeline.prediction(newest)()
        return Outcome(row, self.seq, replayed=timeline.log.length - position)

    def _bury(self, entry: Entry, retraction: Event, window: int) -> None:
        timeline, admission = self.timeline, self.admission
        self._accept(entry.time, retraction)
        timeline.retracted.add(entry)
        timeline.retracted.add(Entry(entry.time, self.seq, retraction))
        admission.settled = window
        if timeline.before is None and not timeline.log.length:
            admission.anchor = None

    def absorb(self, entries: Iterable[tuple[int, Event]], stale: int) -> None:
        """Take in events that were accepted before, and replay once, from `stale` at the latest."""
        for time, event in entries:
            timeline, log = self.timeline, self.timeline.log
            if event.kind == RESET:
                timeline.replay(stale)
                self._reset(time, event)
                stale = 1
                continue
            if event.kind == RETRACT:
                position, window = (
                    log.position_of(orjson.loads(event.document or "")["seq"]),
                    self.admission.window(timeline),
                )
                assert position is not None
                self._bury(timeline.take(position), event, window)
            else:
                position = (
                    log.length
                    if not log.length or time >= log.time(log.length - 1)
                    else log.count_until(time)
                )
                timeline.put(position, Entry(time, self.seq + 1, event))
                if event.kind & GEODETIC and timeline.origin is None:
                    timeline.origin = Point.of(event.numbers[-self.blueprint.reader.sizes[event.sensor] :])
                self._accept(time, event)
            stale = min(stale, position)
        self.timeline.replay(stale)
        self.tidy()

    def tidy(self) -> None:
        """Archive whole blocks that have left the window, and find the next time that needs a closer look."""
        timeline, archive, slack = self.timeline, self.archive, self.blueprint.slack
        # One settled event stays behind, to mark the window's edge.
        if (count := (self.admission.window(timeline) - 1) // BLOCK * BLOCK) > 0:
            self._cut(count)
            timeline.discard(count)
            self.admission.settled = max(self.admission.settled - count, 1)
            if self.journal is None:
                self.forget()
        if timeline.retracted or timeline.start.segment:
            newest = -LATEST if timeline.newest is None else timeline.newest
            following = timeline.retracted.next_after(newest - 2 * slack)
            spans = [] if following is None else [(following, following)]
            spans += [(s.low, s.high) for s in archive.segments if s.number != timeline.start.segment]
            self.ceiling = min(
                (low - 2 * slack for low, high in spans if high + 2 * slack > newest), default=LATEST + 1
            )

    def _cut(self, count: int, closing: bool = False) -> None:
        timeline = self.timeline
        for start in range(0, count, BLOCK):
            stop = min(start + BLOCK, timeline.log.length)
            until = LATEST + 1 if closing and stop == timeline.log.length else timeline.log.time(stop - 1)
            self.archive.add(timeline.block(start, stop, [e for e in timeline.retracted if e.time < until]))
            timeline.retracted = Retractions(entry for entry in timeline.retracted if entry.time >= until)

    def oldest(self) -> tuple[int, int]:
        """The segment and time at which the kept history begins.

        An earlier segment's clock may be unrelated, so it ages only by the time that later ones have run.
        """
        timeline, left = self.timeline, self.blueprint.keep
        if left is None or not timeline.log.length:
            return 0, -LATEST
        window = min(self.admission.window(timeline), timeline.log.length - 1)
        spans = {segment.number: segment.span for segment in self.archive.segments}
        begin = spans.get(timeline.start.segment, (timeline.log.time(0),))[0]
        spans[timeline.start.segment] = begin, timeline.log.time(window)
        for number, (begin, end) in sorted(spans.items(), reverse=True):
            if end - left > begin:
                return number, end - left
            left -= end - begin
        return 0, -LATEST

    def forget(self) -> None:
        """Drop the blocks that `keep` lets go."""
        if self.blueprint.keep is not None:
            self.archive.drop_before(*self.oldest())
