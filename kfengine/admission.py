"""The rules of time: when an event happened, and whether that is too late or too far ahead."""

from time import time_ns

from kfengine.blueprint import Blueprint
from kfengine.clock import DAY, YEAR, from_nanoseconds
from kfengine.errors import InvalidError, TimeJumpError, TooLateError
from kfengine.events import UNTIMED
from kfengine.timeline import Timeline


class Admission:
    """`anchor` is when the segment started, or else the time of its first event to be accepted.

    `refused_jump` is the time of the event just before, if that was refused as a jump. The timeline's first
    `settled` events have left the window, even if retractions have since made room for them.
    """

    def __init__(self, blueprint: Blueprint, anchor: int | None) -> None:
        self.anchor, self.settled = anchor, 0
        self.refused_jump: int | None = None
        self._blueprint, self._rewind = blueprint, blueprint.spec.rewind

    def window(self, timeline: Timeline) -> int:
        """The position of the oldest event that is still in the window."""
        return max(self.settled, timeline.log.length - self._rewind)

    def time_of(self, stamp: int) -> int:
        if stamp == UNTIMED:
            stamp = time_ns()
            if self.anchor is not None and abs(stamp - self.anchor) > YEAR:
                raise InvalidError(
                    f"time is required, since this filter began at {self._shown(self.anchor)}, "
                    "over a year from the server's clock.",
                    "time",
                )
        grid = self._blueprint.grid
        return stamp if grid is None or self.anchor is None else grid.snap(stamp, self.anchor)

    def is_jump(self, newest: int, time: int) -> bool:
        if self._blueprint.max_gap is not None:
            return time - newest > self._blueprint.max_gap
        return time - newest > DAY and newest <= time_ns() < time - DAY

    def check_jump(self, newest: int, time: int, refused_before: int | None) -> None:
        if self.is_jump(newest, time) and (refused_before is None or refused_before >= time):
            self.refused_jump = time
            reason = (
                "more than max_gap"
                if self._blueprint.max_gap
                else "and over a day ahead of the server's clock"
            )
            raise TimeJumpError(
                f"time {self._shown(time)} is {(time - newest) / 1e9:g} s past the newest event, {reason}. "
                "If the jump is real, the next event with a later time confirms it; then resend this one.",
                "time",
            )

    def check_late(self, timeline: Timeline, time: int) -> None:
        segment, start, _ = timeline.start
        if start is not None and time < start:
            what, remedy = (
                ("the reset", "Reset to an earlier time") if segment else ("initial.time", "Start earlier")
            )
            raise TooLateError(
                f"time {self._shown(time)} is before {what}, {self._shown(start)}. {remedy}.", "time"
            )
        if (window := self.window(timeline)) and time <= (edge := timeline.log.time(window - 1)):
            raise TooLateError(
                f"time {self._shown(time)} is behind the window of {self._rewind} events, which opens after "
                f"{self._shown(edge)}. A larger rewind in the spec takes later events.",
                "time",
            )

    def _shown(self, time: int) -> int | float:
        return from_nanoseconds(time, self._blueprint.unit)
