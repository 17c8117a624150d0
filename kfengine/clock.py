"""Time, held as integer nanoseconds since 1970."""

import re
import reprlib
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np

from kfengine.errors import InvalidError, OffGridError
from kfengine.kernels.intake.stamps import all_nanoseconds, nanoseconds
from kfengine.kernels.jit import Ints

SCALES = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
LATEST = 9_223_372_000 * 10**9
DAY = 86_400 * 10**9
YEAR = 366 * DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RFC_3339 = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)[Tt ](\d\d):(\d\d):([0-5]\d|60)(?:\.(\d+))?"
    r"(?:[Zz]|([+-])([01]\d|2[0-3]):?([0-5]\d))?",
    re.ASCII,
)


def to_nanoseconds(value: Any, unit: str, field: str = "time") -> int:
    """Read a number in `unit`, RFC 3339 text, a datetime or a datetime64. UTC unless a zone is given."""
    scale = SCALES[unit]
    if type(value) is float:
        if abs(value) * scale <= LATEST:
            return nanoseconds(value, scale)
    elif type(value) is int:
        if abs(value) * scale <= LATEST:
            return value * scale
    elif isinstance(value, str):
        return _from_text(value, field)
    elif isinstance(value, datetime):
        return _from_text(value.isoformat(), field)
    elif isinstance(value, np.datetime64):
        return _from_text(str(np.datetime_as_string(value + np.timedelta64(0, "s"))), field)
    elif isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
        return to_nanoseconds(int(value) if isinstance(value, Integral) else float(value), unit, field)
    else:
        raise InvalidError(f"{field} takes a number or RFC 3339 text but got {reprlib.repr(value)}.", field)
    fitting = [name for name, size in SCALES.items() if abs(value) * size <= LATEST]
    if fitting:
        remedy = f'If it counts {fitting[0]}, set "time_unit": "{fitting[0]}" in the spec.'
        raise InvalidError(f"{field} {value} is too large for the unit {unit}. {remedy}", field)
    raise InvalidError(f"{field} must be finite and within 292 years of 1970.", field)


def _from_text(text: str, field: str) -> int:
    match = _RFC_3339.fullmatch(text)
    try:
        if match is None:
            raise ValueError("write it as 2026-03-01T12:00:00Z, or send a number without quotes")
        year, month, day, hour, minute, second = map(int, match.groups()[:6])
        start = datetime(year, month, day, hour, minute, tzinfo=UTC)
    except ValueError as error:
        raise InvalidError(f"{field} {reprlib.repr(text)} is not an RFC 3339 time: {error}.", field) from None
    seconds = (start - _EPOCH) // timedelta(seconds=1) + second
    if match[8]:
        seconds -= int(match[8] + "1") * (int(match[9]) * 3600 + int(match[10]) * 60)
    total = seconds * 10**9 + (int((match[7] or "")[:10].ljust(10, "0")) + 5) // 10
    if abs(total) > LATEST:
        raise InvalidError(f"{field} {reprlib.repr(text)} is not within 292 years of 1970.", field)
    return total


def all_to_nanoseconds(values: np.ndarray[Any, Any], unit: str) -> Ints | None:
    """Read a whole array of numbers at once. None if it holds anything that needs a closer look."""
    scale = SCALES[unit]
    if values.dtype.kind not in "fiu" or not (np.abs(values.astype(float)) * scale < LATEST).all():
        return None
    if values.dtype.kind == "f":
        all_nanoseconds(values.astype(float), scale, times := np.empty(len(values), np.int64))
        return times
    return values.astype(np.int64) * scale


def from_nanoseconds(time: int, unit: str) -> int | float:
    """An exact integer where the time is a whole number of units."""
    scale = SCALES[unit]
    return time / scale if time % scale else time // scale


def duration_ns(seconds: float) -> int:
    return round(Decimal(repr(float(seconds))) * 10**9)


class Grid:
    """A discrete model's times. The step stays a fraction, so that 1/60 s does not drift."""

    def __init__(self, step: float, tolerance: float) -> None:
        self._step = step
        self._top, self._bottom = (Fraction(repr(float(step))) * 10**9).as_integer_ratio()
        self._slack = int(Fraction(repr(float(tolerance))) * self._top) + self._bottom // 2

    def snap(self, time: int, origin: int) -> int:
        scaled = (time - origin) * self._bottom
        nearest = (2 * scaled + self._top) // (2 * self._top) * self._top
        if abs(scaled - nearest) > self._slack:
            raise OffGridError(
                f"time is {abs(scaled - nearest) / self._top:.3g} of a step off the model's {self._step:g} s "
                "grid. Send a time on the grid, or raise model.grid_tolerance.",
                "time",
            )
        return max(-LATEST, min(origin + (2 * nearest + self._bottom) // (2 * self._bottom), LATEST))
