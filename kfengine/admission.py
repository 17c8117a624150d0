"""Whether an event may enter the timeline, and at what time."""

from time import time_ns

from kfengine.clock import DAY, YEAR, Grid, duration_ns, from_nanoseconds
from kfengine.errors import IdConflictError, InvalidError, TimeJumpError, TooLateError
from kfengine.events import UNTIMED
from kfengine.spec.schema import Discrete, Spec
from kfengine.timeline import Timeline


class Admission:
    """The rules of time. `anchor` is `initial.time`, or else the time of the first event to be accepted."""

    def __init__(self, spec: Spec, timeline: Timeline) -> None:
        model = spec.model
        self.grid = Grid(model.step, model.grid_tolerance) if isinstance(model, Discrete) else None
        self.anchor = timeline.start
        self.refused_jump: int | None = None
        self.max_gap = None if spec.max_gap is None else duration_ns(spec.max_gap)
        # No gap up to this can be a jump.
        self.usual_gap = self.max_gap or DAY
        self._timeline, self._rewind, self._unit = timeline, spec.rewind, spec.time_unit

    def time_of(self, stamp: int) -> int:
        if stamp == UNTIMED:
            stamp = time_ns()
            if self.anchor is not None and abs(stamp - self.anchor) > YEAR:
                raise InvalidError(
                    f"time is required, since this filter began at {self._shown(self.anchor)}, "
                    "over a year from the server's clock.",
                    "time",
                )
        return stamp if self.grid is None or self.anchor is None else self.grid.snap(stamp, self.anchor)

    def is_jump(self, newest: int, time: int) -> bool:
        if self.max_gap is not None:
            return time - newest > self.max_gap
        return time - newest > DAY and newest <= time_ns() < time - DAY

    def check_jump(self, newest: int, time: int, refused_before: int | None) -> None:
        if self.is_jump(newest, time) and (refused_before is None or refused_before >= time):
            self.refused_jump = time
            reason = "more than max_gap" if self.max_gap else "and over a day ahead of the server's clock"
            raise TimeJumpError(
                f"time {self._shown(time)} is {(time - newest) / 1e9:g} s past the newest event, {reason}. "
                "If the jump is real, the next event with a later time confirms it; then resend this one.",
                "time",
            )

    def check_late(self, time: int) -> None:
        start, log = self._timeline.start, self._timeline.log
        if start is not None and time < start:
            detail = f"time {self._shown(time)} is before initial.time, {self._shown(start)}. Start earlier."
            raise TooLateError(detail, "time")
        if log.length > self._rewind and time <= (edge := log.time(log.length - self._rewind - 1)):
            raise TooLateError(
                f"time {self._shown(time)} is behind the window of {self._rewind} events, which opens after "
                f"{self._shown(edge)}. A larger rewind in the spec takes later events.",
                "time",
            )

    def check_id(self, id: str) -> None:
        log = self._timeline.log
        position = log.last_with_id(id)
        if position is not None and position >= log.length - self._rewind:
            raise IdConflictError(f"id {id!r} belongs to an event with other content. Use a new id.", "id")

    def _shown(self, time: int) -> int | float:
        return from_nanoseconds(time, self._unit)
