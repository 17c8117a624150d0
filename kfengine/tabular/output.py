"""The filtered table, as CSV."""

import csv
import io
from collections.abc import Iterator

import numpy as np
import orjson

from kfengine.clock import DAY, from_nanoseconds
from kfengine.kernels.common.events import NO_TIME
from kfengine.kernels.jit import Floats, Ints
from kfengine.tabular.filtering import STATUSES, Estimates
from kfengine.tabular.readings import Readings
from kfengine.tabular.spreadsheet import as_text

_CHUNK = 20_000


def _line(*cells: str) -> str:
    output = io.StringIO()
    csv.writer(output).writerow(map(as_text, cells))
    return output.getvalue().removesuffix("\r\n")


def _numbers(block: Floats) -> list[str]:
    """Each row's cells, joined. A JSON encoder writes doubles many times quicker than Python does."""
    text = orjson.dumps(np.ascontiguousarray(block), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return text[2:-2].replace("null", "").split("],[")


def _times(times: Ints, unit: str | None, resolution: str) -> list[str]:
    if unit is not None:
        return ["" if time == NO_TIME else str(from_nanoseconds(time, unit)) for time in times.tolist()]
    texts = np.datetime_as_string(times.view("datetime64[ns]").astype(f"datetime64[{resolution}]")).tolist()
    return ["" if text == "NaT" else text + "Z" * (resolution != "D") for text in texts]


def as_csv(readings: Readings, estimates: Estimates) -> Iterator[str]:
    """Dates come out in ISO 8601, and numeric times as they went in."""
    names, by, timed = (
        estimates.names,
        [readings.by] if readings.by else [],
        readings.times[readings.times != NO_TIME],
    )
    yield (
        _line(
            "time",
            *by,
            *names,
            *(f"{name}_std" for name in names),
            "status",
            *["latitude", "longitude"] * bool(estimates.plane),
        )
        + "\n"
    )
    steps = {"D": DAY, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
    resolution = next(name for name, step in steps.items() if not (timed % step).any())
    groups = [_line(name) if name else "" for name in readings.groups.names]
    for at in range(0, len(readings.times), _CHUNK):
        rows = slice(at, at + _CHUNK)
        columns = [_times(readings.times[rows], readings.unit, resolution)]
        columns += [[groups[code] for code in readings.groups.codes[rows].tolist()]] if by else []
        columns.append(_numbers(np.hstack([estimates.states[rows], estimates.std[rows]])))
        columns.append([STATUSES[code] for code in estimates.statuses[rows].tolist()])
        columns += [_numbers(estimates.places[rows])] if estimates.plane else []
        yield "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"
