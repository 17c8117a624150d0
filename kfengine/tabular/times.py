"""Columns of text as times, in nanoseconds."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache
from typing import Any

import numpy as np

from kfengine import InvalidError
from kfengine.clock import DAY, LATEST, SCALES, all_to_nanoseconds
from kfengine.kernels.common.events import NO_TIME
from kfengine.kernels.jit import Ints
from kfengine.tabular.names import words
from kfengine.tabular.numbers import is_numeric, missing, plain_numbers, sample
from kfengine.tabular.table import Cells, Table

_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?\s*(?:(?P<half>[AP])\.?M\.?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_STAMP = re.compile(rf"'?(?P<day>.*?)(?:(?:^|(?<=\d)T|,?\s+|_){_CLOCK})?", re.IGNORECASE).fullmatch
_NUMERIC_DAY = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?").fullmatch
_PACKED = re.compile(
    r"((?:1[7-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T _]?([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)?)?(Z?)"
).fullmatch
_UNITS = {
    "ms": "ms millis milliseconds msec",
    "us": "us µs micros microseconds usec",
    "ns": "ns nanos nanoseconds nsec",
}
_WORDY = re.compile(r"[A-Za-z]{3}").search
# Names such as CST, IST and BST stand for several zones, and are refused.
_ZONES = {"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_LONGER = {
    "year": "year yr jahr",
    "day": "day days",
    "hour": "h hr hrs hour hours",
    "minute": "min mins minute minutes",
}
_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_DAYS = 25_569


@dataclass(frozen=True)
class Times:
    """NO_TIME marks a row without one. `unit` is None for dates, and `note` says how they were read."""

    nanoseconds: Ints
    unit: str | None
    note: str


@lru_cache(4096)
def _day(text: str, order: str) -> int | None:
    """Days since 1970."""
    with suppress(ValueError, OverflowError):
        if match := _NUMERIC_DAY(text):
            parts = dict(
                zip("ymd" if len(match[1]) > 2 else order, (match[1], match[3], match[4]), strict=True)
            )
            year = int(parts["y"]) + (0 if len(parts["y"]) > 2 else 1900 if int(parts["y"]) > 68 else 2000)
            return date(year, int(parts["m"]), int(parts["d"])).toordinal() - _EPOCH
        if match := re.fullmatch(r"(\d{4})[-/](\d\d)", text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
            return date(*[*map(int, match.groups()), 1][:3]).toordinal() - _EPOCH
        if re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}|\d\D+\d\d", text) and ":" not in text:
            from dateutil.parser import parse

            return (
                parse(
                    text, default=datetime(1970, 1, 1), dayfirst=not text[:4].isdigit(), ignoretz=True
                ).toordinal()
                - _EPOCH
            )
    return None


def _respelled(text: str) -> str:
    """C's and web servers' forms, and zones by name, in a form that `_STAMP` knows."""
    text = re.sub(r"^(\w{3} \w{3} +\d+) (\d+:[\d:.]+(?: [A-Z]+)?) (\d{4})$", r"\1 \3 \2", text)
    text = re.sub(r"^(\d+)/([A-Za-z]{3})/(\d{4}):", r"\1 \2 \3 ", text)
    text = re.sub(r"(?<=[-+]\d{4}) [A-Z]+$", "", text)
    return re.sub(
        r"[A-Z]{3,4}$", lambda name: f"{_ZONES[name[0]]:+03}" if name[0] in _ZONES else name[0], text
    )


def _stamp(text: str, order: str) -> int:
    if _WORDY(text):
        text = _respelled(text)
    if packed := _PACKED(text):
        text = f"{packed[1]}-{packed[2]}-{packed[3]} {packed[4] or 0}:{packed[5] or '00'}:{packed[6] or '00'}"
    if not text or (match := _STAMP(text)) is None:
        return NO_TIME
    day, hour, minute, second, fraction, half, sign, hours, minutes = match.groups()
    days, clock = _day(day, order) if day else 0, int(hour or 0)
    if days is None or (day and clock > 24) or (half and not 0 < clock <= 12):
        return NO_TIME
    clock = clock % 12 + 12 * (half in "Pp") if half else clock
    offset = int(f"{sign}1") * (int(hours) * 60 + int(minutes or 0)) if sign else 0
    total = days * DAY + ((clock * 60 + int(minute or 0) - offset) * 60 + int(second or 0)) * 10**9
    total += int(fraction[:9].ljust(9, "0")) if fraction else 0
    return total if abs(total) <= LATEST else NO_TIME


def looks_like_dates(cells: Cells) -> bool:
    some = sample(cells)[:100]
    dated = sum(_stamp(cell, "dmy") != NO_TIME or _stamp(cell, "mdy") != NO_TIME for cell in some)
    # Any column of large numbers holds a few that could be dates.
    return dated > len(some) * (0.95 if some and some[0].isdigit() else 0.5)


def _order(name: str, cells: Cells) -> str:
    """Dots mean that the day comes first. With slashes or dashes, a part past 12 must show it."""
    days = {re.split(r"[T,_]|\s+(?=\d+:)", cell.lstrip("'"), maxsplit=1)[0] for cell in cells.tolist()}
    open_ = sorted(
        (match for day in days if (match := _NUMERIC_DAY(day)) and len(match[1]) <= 2), key=lambda m: m[0]
    )
    first, second = (any(int(match[part]) > 12 for match in open_) for part in (1, 3))
    if first != second:
        return "dmy" if first else "mdy"
    if all(match[2] == "." or int(match[1]) == int(match[3]) for match in open_):
        return "dmy"
    shown = next(match[0] for match in open_ if int(match[1]) != int(match[3]))
    raise InvalidError(
        f"In {name}, {shown} may have the day or the month first. Give --date-order dmy or --date-order mdy."
    )


def _dates(name: str, cells: Cells, order: str | None) -> Ints:
    if all(re.match(r"(19|20)\d\d-\d\d-\d\d($|[T ]\d\d:)", cell) for cell in sample(cells)):
        # NumPy is many times quicker, but wraps a far year round and only warns of a zone.
        with suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            plain = np.strings.rstrip(cells, "Z")
            if ((plain >= "1700") & (plain < "2200") & (np.strings.str_len(plain) >= 10)).all():
                return plain.astype("datetime64[ns]").view(np.int64)
    order = order or _order(name, cells)
    return np.array([_stamp(cell, order) for cell in cells.tolist()], np.int64)


def _unit(name: str, size: float) -> str:
    """A unit in the column's name, or else the one in which stamps of this size fall before the year 2262."""
    named = [
        unit for unit, spellings in _UNITS.items() if any(word in spellings.split() for word in words(name))
    ]
    named += [unit for unit, spellings in _UNITS.items() if name.lower().endswith(spellings.split()[1])]
    return next((unit for unit in (*named, *SCALES) if size * SCALES[unit] <= LATEST), "ns")


def _numbers(table: Table, column: int, unit: str | None, decimal: str | None) -> Times:
    name, cells = table.names[column], plain_numbers(table, column, decimal)
    times, present = np.full(len(cells), NO_TIME), cells != ""
    values: Any = cells[present].astype(float)
    size = float(np.median(np.abs(values))) if len(values) else 0.0
    if unit is None and {"date", "datetime", "datum"} & set(words(name)) and 20_000 < size < 80_000:
        days = np.where(np.abs(values) < 1e5, values, np.nan) - _SPREADSHEET_DAYS
        times[present] = np.where(
            np.isnan(days), NO_TIME, np.nan_to_num(days * 86_400_000).round().astype(np.int64) * 10**6
        )
        return Times(times, None, "a spreadsheet's day numbers")
    if (
        unit is None
        and {"date", "month"} & set(words(name))
        and all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", cell) for cell in cells[present].tolist())
    ):
        times[present] = _dates(name, np.strings.add(cells[present], "01"), "ymd")
        return Times(times, None, "years and months")
    name = f"{name} {table.units[column]}" if table.units else name
    longer = [
        each
        for each, spellings in _LONGER.items()
        if unit is None and set(spellings.split()) & set(words(name))
    ]
    unit = unit or _unit(name, size)
    present[present] = fitting = np.abs(values) * SCALES[unit] < LATEST
    try:
        values = cells[present].astype(np.int64)
    except (ValueError, OverflowError):
        values = values[fitting]
    times[present] = all_to_nanoseconds(values, SCALES[unit])
    return Times(times, unit, f"{longer[0]}s, each counted as one second" if longer else f"numbers in {unit}")


def _times_of_day(stamps: Ints, known: Any) -> Times:
    """Where rows otherwise run forwards, a fall of over half a day is midnight."""
    steps = np.diff(stamps[known], prepend=stamps[known][0])
    if (midnights := steps < -DAY // 2).any() and (steps[~midnights] >= 0).all():
        stamps[known] += DAY * midnights.cumsum()
    return Times(stamps, None, "times of day, counted from 1970-01-01")


def read_times(
    table: Table, columns: list[int], unit: str | None, order: str | None, decimal: str | None
) -> Times:
    """From one column, or from a column of dates and one of times of day."""
    name, cells = table.names[columns[0]], table.columns[columns[0]]
    if len(columns) == 1 and is_numeric(cells) and (unit is not None or not looks_like_dates(cells)):
        times = _numbers(table, columns[0], unit, decimal)
    else:
        present = ~missing(cells)
        for other in columns[1:]:
            present &= ~missing(table.columns[other])
            cells = np.strings.add(np.strings.add(cells, " "), table.columns[other])
        times = Times(np.full(len(cells), NO_TIME), None, "dates, in UTC unless they give a zone")
        stamps = times.nanoseconds
        stamps[present] = _dates(name, cells[present], order)
        known = stamps != NO_TIME
        if known.any() and re.match(r"\d+:", cells[known][0]):
            times = _times_of_day(stamps, known)
    table.fault(times.nanoseconds == NO_TIME, columns[0], "a time")
    return times
