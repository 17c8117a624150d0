"""Which columns hold the time, and which each sensor reads."""

import re
from dataclasses import replace

import numpy as np

from kfengine import InvalidError, Spec
from kfengine.spec.schema import SensorSpec
from kfengine.tabular.names import is_coordinate, is_id, time_rank, words
from kfengine.tabular.numbers import is_numeric, read_numbers, sample
from kfengine.tabular.table import Table
from kfengine.tabular.times import looks_like_dates

# The columns that each sensor reads, or under None that all do.
Layout = dict[str | None, list[int]]
_FINER = {"year": {"month", "day", "doy"}, "date": {"hour", "hr", "time"}}


def time_columns(table: Table, free: list[int]) -> list[int]:
    names, cells = table.names, table.columns
    numeric, dated = (
        [i for i in free if is_numeric(cells[i])],
        [i for i in free if looks_like_dates(cells[i])],
    )
    named = sorted((i for i in free if time_rank(names[i])), key=lambda i: -time_rank(names[i]))
    written = [i for i in dated if i in named or i not in numeric]
    clocks = [i for i in written if re.match(r"\d+:", sample(cells[i])[0])]
    days = [i for i in written if i not in clocks]
    bare = bool(days) and ":" not in sample(cells[days[0]])[0]
    if bare and clocks:
        return [days[0], clocks[0]]
    if chosen := (days or clocks or [i for i in named if i in numeric])[:1]:
        finer = _FINER["date"] if bare else _FINER["year"] if words(names[chosen[0]]) == ["year"] else set()
        if parts := [names[i] for i in numeric if i not in chosen and names[i].lower() in finer]:
            raise InvalidError(
                f"The time is spread over {names[chosen[0]]} and {parts[0]}. "
                "Join them as 2026-03-01 12:00, or give --time."
            )
        return chosen
    if named and time_rank(names[named[0]]) > 1 and (some := sample(cells[named[0]])):
        raise InvalidError(
            f"In {names[named[0]]}, {some[0][:40]!r} is not a time. "
            "Write it as 2026-03-01 12:00:00, or give --time."
        )
    numeric = [i for i in numeric if not is_id(names[i])]
    if len(numeric) < 2:
        return []
    # With no name to go by, a first column that runs one way is taken for time.
    first = read_numbers(replace(table, faults={}), numeric[0], ".")
    steps = np.diff(first[~np.isnan(first)])
    if (steps > 0).any() != (steps < 0).any():
        return numeric[:1]
    raise InvalidError(f"No column looks like a time. Give --time, with one of {', '.join(names[:20])}.")


def chosen_columns(table: Table, wanted: str) -> list[int]:
    return [
        table.find(name, "--values") for name in ([wanted] if wanted in table.names else wanted.split(","))
    ]


def _numeric_columns(table: Table, free: list[int]) -> list[int]:
    numeric = [i for i in free if is_numeric(table.columns[i])]
    # R and pandas write row numbers under no name.
    counted = [0] if table.names[0] == "column1" and "column2" not in table.names else []
    return [
        i for i in numeric if not (is_id(table.names[i]) or time_rank(table.names[i]) or i in counted)
    ] or numeric


def _place(table: Table, columns: list[int]) -> list[int]:
    """The latitude and longitude among these columns, if both are there."""
    patterns = "lat|latitude", "lon|lng|long|longitude"
    found = [
        i for pattern in patterns for i in [i for i in columns if is_coordinate(table.names[i], pattern)][:1]
    ]
    return found if len(found) == 2 else []


def _by_name(table: Table, columns: list[int], sensor: SensorSpec, size: int) -> list[int | None]:
    """The column for each component, where a name settles it."""
    if sensor.geodetic and (place := _place(table, columns)):
        heights = [
            i
            for i in columns
            if any(word.startswith(("alt", "ele", "height")) for word in words(table.names[i]))
        ]
        return [*place, *heights, None][:size]
    known = {table.names[i].casefold(): i for i in columns}
    return [known.get(state.casefold()) for state in sensor.observes or ()] or [None] * size


def value_columns(
    table: Table, free: list[int], wanted: str | None, spec: Spec | None
) -> tuple[Layout, bool]:
    """The layout, and whether it is all degrees. What no name settles is taken in order from what is left."""
    values = _numeric_columns(table, free) if wanted is None else chosen_columns(table, wanted)
    if spec is None:
        if not values:
            raise InvalidError(
                f"No column of values was found among {', '.join(table.names[:20])}. Give --values."
            )
        place = _place(table, values) if wanted is None or len(values) == 2 else []
        return {None: place or values}, bool(place)
    matched = {
        name: _by_name(
            table,
            values if wanted else free,
            s,
            s.size,
        )
        for name, s in spec.sensors.items()
    }
    claimed = {i for columns in matched.values() for i in columns if i is not None}
    left, layout = [i for i in values if i not in claimed], Layout()
    for name, columns in matched.items():
        needed, rest = columns.count(None), iter(left)
        # Sensors that all go by position share the columns, and a narrow one takes the first.
        if needed and len(left) != needed and (claimed or len(left) != max(map(len, matched.values()))):
            shown = ", ".join(table.names[i] for i in values) or "none"
            raise InvalidError(
                f"sensors.{name} takes {len(columns)} values, but the numeric columns are {shown}. "
                "Give --values."
            )
        layout[name] = [next(rest) if i is None else i for i in columns]
    return layout, all(sensor.geodetic for sensor in spec.sensors.values())
