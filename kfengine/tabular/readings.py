"""Which column is what, and the readings that result."""

import shlex
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kfengine import InvalidError, Spec
from kfengine.kernels.common.events import NO_TIME
from kfengine.kernels.jit import Floats, Ints
from kfengine.tabular.names import is_accuracy, is_id
from kfengine.tabular.numbers import is_numeric, read_numbers, sample
from kfengine.tabular.roles import chosen_columns, time_columns, value_columns
from kfengine.tabular.table import Cells, Table
from kfengine.tabular.text import Say
from kfengine.tabular.times import Times, read_times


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


def _hemispheres(table: Table, free: list[int]) -> dict[int, int]:
    """The column of N and S under 0, and that of E and W under 1, where there are any."""
    found: dict[int, int] = {}
    for i in free:
        cells = {cell.upper() for cell in sample(table.columns[i])}
        for k, letters in enumerate(({"N", "S"}, {"E", "W"})):
            if cells and cells <= letters:
                found.setdefault(k, i)
    return found


def _correct_fixes(table: Table, hemispheres: dict[int, int], fixes: Floats, columns: list[int]) -> None:
    """Apply the hemispheres, and refuse the 0, 0 that receivers give before they have a fix."""
    for k, i in hemispheres.items():
        negative = np.strings.upper(table.columns[i]) == "SW"[k]
        fixes[:, k] = np.where(negative, -np.abs(fixes[:, k]), fixes[:, k])
    if (np.abs(fixes) > 1).any(axis=1).sum() > (zero := (fixes == 0).all(axis=1)).sum() / 100:
        table.fault(zero, columns[0], "a fix, with a longitude of 0 as well")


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
    taken = {*given.values(), *(chosen_columns(table, choices.values) if choices.values else ())}
    free = [i for i in range(len(names)) if i not in taken]
    clock = (
        [table.find(name, "--time") for name in choices.time.split(",")[:2]]
        if choices.time
        else time_columns(table, free)
    )
    if clock:
        times = read_times(table, clock, choices.time_unit, choices.date_order, choices.decimal)
        say(f"Time: {' and '.join(names[i] for i in clock)} ({times.note}).")
    else:
        times = Times(np.arange(count) * 10**9, "s", "")
        say("No column holds a time, so the rows are taken to be one second apart.")
    free = [i for i in free if i not in clock]
    layout, geodetic = value_columns(table, free, choices.values, spec)
    used = list(dict.fromkeys(i for columns in layout.values() for i in columns))
    hemispheres = _hemispheres(table, free) if geodetic else {}
    accuracy = [i for i in free if geodetic and is_accuracy(names[i]) and is_numeric(table.columns[i])]
    if accuracy and "std" not in given:
        option = f"--std {shlex.quote(names[accuracy[0]])}"
        if spec is None:
            given["std"] = accuracy[0]
            say(f"To repeat this run with --spec, give {option} too.")
        else:
            say(f"The spec's noise is used. For each fix's own, give {option}.")
    say(
        f"Values: {', '.join(names[i] for i in used)}"
        + (f", each with its deviation from {names[given['std']]}." if "std" in given else ".")
    )
    for name, columns in layout.items() if len(layout) > 1 else ():
        say(f"The sensor {name} reads {', '.join(names[i] for i in columns)}.")
    if unused := [i for i in free if i not in (*used, *given.values(), *hemispheres.values())]:
        ids = [
            names[i]
            for i in unused
            if is_id(names[i]) and 1 < len(set(table.columns[i][:5000].tolist())) < min(count, 5000) / 2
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
    if geodetic:
        _correct_fixes(table, hemispheres, values[:, :2], used)
    std = read_numbers(table, given["std"], choices.decimal) if "std" in given else None
    groups = Labels.of(table.columns[given["by"]] if "by" in given else None, count)
    # Ties go by content, so that the order of the file's rows does not matter. Rows with no time come last.
    stamps = np.where(times.nanoseconds == NO_TIME, 2**63 - 1, times.nanoseconds)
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
