"""Which column is what, and the readings that result."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kfengine import InvalidError, Spec
from kfengine.events import UNTIMED
from kfengine.kernels.jit import Floats, Ints
from service.tabular.numbers import is_numeric, read_numbers, sample
from service.tabular.table import Cells, Table
from service.tabular.text import Say
from service.tabular.times import Times, looks_like_dates, read_times, words

_TIME_WORDS = {
    "time",
    "timestamp",
    "datetime",
    "date",
    "epoch",
    "stamp",
    "utc",
    "year",
    "zeit",
    "datum",
    "fecha",
    "jahr",
}
_TIME_NAMES = {
    "t",
    "ts",
    "sec",
    "secs",
    "seconds",
    "millis",
    "ms",
    "us",
    "ns",
    "day",
    "ds",
    "yr",
    "step",
    "elapsed",
}
_ID_WORDS = {"id", "mmsi", "icao", "icao24", "serial", "index", "unnamed", "seq"}
_ACCURACY = re.compile(r"(h|horizontal)?acc(uracy)?(m|meters|metres)?").fullmatch


@dataclass(frozen=True)
class Choices:
    """What the command line says about the file."""

    time: str | None = None
    values: str | None = None
    by: str | None = None
    sensor: str | None = None
    std: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Labels:
    """A column of text, as its distinct values in order and each row's place among them."""

    names: list[str]
    codes: Ints

    @classmethod
    def of(cls, cells: Cells | None, rows: int, otherwise: str = "") -> Self:
        if cells is None:
            return cls([otherwise], np.zeros(rows, np.int64))
        texts = cells.tolist()
        places = {name: code for code, name in enumerate(sorted(set(texts)))}
        return cls(list(places), np.fromiter(map(places.__getitem__, texts), np.int64, len(texts)))


@dataclass(frozen=True)
class Readings:
    """A row for each of the file's, sorted by time. `faults` says by row why one cannot be used."""

    times: Ints
    unit: str | None
    names: list[str]
    values: Floats
    std: Floats | None
    geodetic: bool
    by: str | None
    groups: Labels
    sensors: Labels
    lines: Ints
    faults: dict[int, str]

    def rows_by_group(self) -> list[Ints]:
        """Each group's usable rows."""
        usable = np.ones(len(self.times), bool)
        usable[list(self.faults)] = False
        rows = np.flatnonzero(usable)
        rows = rows[np.argsort(self.groups.codes[rows], kind="stable")]
        return np.split(rows, np.searchsorted(self.groups.codes[rows], np.arange(1, len(self.groups.names))))

    def arguments(self, rows: Ints) -> dict[str, Any]:
        """Those rows, as `update_many` takes them."""
        names = self.sensors.names
        sensor = names[0] if len(names) == 1 else np.array(names)[self.sensors.codes[rows]]
        return {
            "times": self.times[rows],
            "values": self.values[rows],
            "sensor": sensor,
            "std": None if self.std is None else self.std[rows],
        }


def _named_time(name: str) -> bool:
    parts = words(name)
    joined = "".join(parts)
    return (
        bool(_TIME_WORDS & set(parts))
        or (bool(parts) and parts[0] in _TIME_NAMES and len(parts) <= 2)
        or bool(re.search("^time|timestamp|unixtime|realtime|time$", joined))
    )


def _time_columns(table: Table, free: list[int]) -> list[int]:
    dated = [i for i in free if looks_like_dates(table.columns[i])]
    named = [i for i in free if _named_time(table.names[i]) and (i in dated or is_numeric(table.columns[i]))]
    if written := [i for i in dated if i in named or not is_numeric(table.columns[i])]:
        clocks = [i for i in written if re.match(r"\d+:", sample(table.columns[i])[0])]
        days = [i for i in written if i not in clocks]
        return (
            [days[0], clocks[0]]
            if days and clocks and ":" not in sample(table.columns[days[0]])[0]
            else (days or clocks)[:1]
        )
    calendar = [
        next((i for i in free if words(table.names[i]) == [part]), None) for part in ("year", "month")
    ]
    if None not in calendar:
        raise InvalidError(
            "The date is spread over several columns. Join them as 2026-03-01, or give --time."
        )
    numeric = [i for i in free if is_numeric(table.columns[i])]
    if named or len(numeric) < 2:
        return named[:1]
    # With no name to go by, a first column that never falls is taken for time.
    first = read_numbers(replace(table, faults={}), numeric[0], ".")
    steps = np.diff(first[~np.isnan(first)])
    if (steps >= 0).all() or (steps <= 0).all() or table.names[numeric[0]] == "column1":
        return numeric[:1]
    raise InvalidError(
        f"No column looks like a time. Give --time, with one of {', '.join(table.names[:20])}."
    )


def _place(table: Table, columns: list[int]) -> list[int]:
    """The latitude and longitude among these columns, if both are there."""

    def named(pattern: str) -> list[int]:
        return [i for i in columns if any(re.fullmatch(pattern, word) for word in words(table.names[i]))][:1]

    found = named("lat|latitude.*") + named("lon|lng|long|longitude.*")
    return found if len(found) == 2 else []


def _value_columns(table: Table, free: list[int], wanted: str | None) -> list[int]:
    if wanted is not None:
        return [
            table.find(name, "--values")
            for name in ([wanted] if wanted in table.names else wanted.split(","))
        ]
    numeric = [i for i in free if is_numeric(table.columns[i])]
    # R and pandas write row numbers under no name.
    counted = [0] if table.names[0] == "column1" and "column2" not in table.names else []
    plain = [
        i
        for i in numeric
        if not (_ID_WORDS & set(words(table.names[i])) or _named_time(table.names[i]) or i in counted)
    ]
    if not (plain or numeric):
        raise InvalidError(
            f"No column of values was found among {', '.join(table.names[:20])}. Give --values."
        )
    return plain or numeric


def _layout(
    table: Table, values: list[int], spec: Spec | None, chosen: bool
) -> tuple[dict[str | None, list[int]], bool]:
    """The columns that each sensor reads, or under None that all do; and whether they are degrees."""
    place = _place(table, values)
    if spec is None:
        geodetic = bool(place) and (not chosen or len(values) == 2)
        return {None: place if geodetic else values}, geodetic
    layout: dict[str | None, list[int]] = {}
    by_name = {table.names[i].casefold(): i for i in values}
    for name, sensor in spec.sensors.items():
        size = len(sensor.observes or sensor.geodetic or sensor.matrix or sensor.expressions or ())
        named = [by_name.get(state.casefold(), -1) for state in sensor.observes or ["\0"]]
        if sensor.geodetic and place:
            named = (
                place
                + [
                    i
                    for i in values
                    if any(word.startswith(("alt", "ele", "height")) for word in words(table.names[i]))
                ][: size - 2]
            )
        fits = len(values) == size or (len(values) > size and len(spec.sensors) > 1)
        if (-1 in named or len(named) != size) and not fits:
            shown = ", ".join(table.names[i] for i in values)
            raise InvalidError(
                f"sensors.{name} takes {size} values, but the columns are {shown}. Give --values."
            )
        layout[name] = (
            values[:size]
            if -1 in named or len(named) != size or (chosen and len(values) == size and not place)
            else named
        )
    return layout, all(sensor.geodetic for sensor in spec.sensors.values())


def _sensors(table: Table, column: int | None, spec: Spec | None) -> Labels:
    known = list(spec.sensors) if spec else ["sensor"]
    if column is None and len(known) > 1:
        raise InvalidError(
            f"The spec has {len(known)} sensors. Give --sensor, the column that names each row's."
        )
    labels = Labels.of(None if column is None else table.columns[column], len(table.lines), known[0])
    if column is not None:
        unknown = [
            code for code, name in enumerate(labels.names) if (name not in known if spec else not name)
        ]
        table.fault(np.isin(labels.codes, unknown), column, "a sensor of the spec")
    return labels


def read_readings(table: Table, choices: Choices, spec: Spec | None, say: Say) -> Readings:
    given = {
        key: table.find(name, f"--{key}")
        for key in ("by", "sensor", "std")
        if (name := getattr(choices, key))
    }
    names, count = table.names, len(table.lines)
    if (
        spec is not None
        and len(spec.sensors) > 1
        and "sensor" not in given
        and "sensor" in map(str.lower, names)
    ):
        given["sensor"] = table.find("sensor", "--sensor")
    taken = {*given.values(), *(_value_columns(table, [], choices.values) if choices.values else ())}
    free = [i for i in range(len(names)) if i not in taken]
    clock = (
        [table.find(name, "--time") for name in choices.time.split(",")[:2]]
        if choices.time
        else _time_columns(table, free)
    )
    if clock:
        times = read_times(table, clock, choices.time_unit, choices.date_order, choices.decimal)
        say(f"Time: {' and '.join(names[i] for i in clock)} ({times.note}).")
    else:
        times = Times(np.arange(count) * 10**9, "s", "")
        say("No column holds a time, so the rows are taken to be one second apart.")
    free = [i for i in free if i not in clock]
    layout, geodetic = _layout(
        table, _value_columns(table, free, choices.values), spec, choices.values is not None
    )
    used = list(dict.fromkeys(i for columns in layout.values() for i in columns))
    if geodetic and spec is None and "std" not in given:
        for i in [i for i in free if _ACCURACY("".join(words(names[i]))) and is_numeric(table.columns[i])][
            :1
        ]:
            given["std"] = i
    say(
        f"Values: {', '.join(names[i] for i in used)}"
        + (f", each with its deviation from {names[given['std']]}." if "std" in given else ".")
    )
    if unused := [i for i in free if i not in used and i not in given.values()]:
        ids = [
            names[i]
            for i in unused
            if _ID_WORDS & set(words(names[i]))
            and 1 < len(set(table.columns[i][:5000].tolist())) < min(count, 5000) / 2
        ]
        hint = (
            f" If each {ids[0]} is a thing of its own, give --by {ids[0]}."
            if ids and "by" not in given
            else ""
        )
        say(f"Not used: {', '.join(names[i] for i in unused)}.{hint}")

    sensors, numbers = (
        _sensors(table, given.get("sensor"), spec),
        {i: read_numbers(table, i, choices.decimal) for i in used},
    )
    values = np.full((count, max(map(len, layout.values()))), np.nan)
    for code, name in enumerate(sensors.names):
        rows = sensors.codes == code
        for k, i in enumerate(layout.get(name) or layout.get(None) or []):
            values[rows, k] = numbers[i][rows]
    std = read_numbers(table, given["std"], choices.decimal) if "std" in given else None
    groups = Labels.of(table.columns[given["by"]] if "by" in given else None, count)
    # Ties go by content, so that the order of the file's rows does not matter. Rows with no time come last.
    stamps = np.where(times.nanoseconds == UNTIMED, 2**63 - 1, times.nanoseconds)
    ties = (
        []
        if (np.diff(stamps) > 0).all()
        else [*([] if std is None else [std]), *values.T, sensors.codes, groups.codes]
    )
    order = np.lexsort([*ties, stamps])
    places = np.argsort(order) if table.faults else order
    return Readings(
        times.nanoseconds[order],
        times.unit,
        [names[i] for i in used],
        values[order],
        None if std is None else std[order],
        geodetic,
        names[given["by"]] if "by" in given else None,
        replace(groups, codes=groups.codes[order]),
        replace(sensors, codes=sensors.codes[order]),
        table.lines[order],
        {int(places[row]): fault for row, fault in table.faults.items()},
    )
