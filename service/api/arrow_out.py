"""Results and history as an Arrow IPC stream, a few rows at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from kfengine.engine import CovarianceForm, Floats, History, Stretch

END_OF_STREAM = b"\xff\xff\xff\xff\x00\x00\x00\x00"
SPREADS = {"full": "covariance", "diagonal": "variance", "none": None}
_DOUBLES = pa.list_(pa.float64())


def schema_of(form: CovarianceForm, named: bool, located: bool, *more: tuple[str, Any]) -> Any:
    """With `named`, rows have a session, and with `located` a position."""
    fields = [("status", pa.string()), ("seq", pa.int64()), ("time", pa.int64()), ("state", _DOUBLES)]
    if spread := SPREADS[form]:
        fields.append((spread, _DOUBLES))
    fields += [("nis", pa.float64()), ("error", pa.string())]
    if named:
        fields.append(("session", pa.string()))
    if located:
        fields += [("latitude", pa.float64()), ("longitude", pa.float64())]
    return pa.schema([*fields, *more])


def _validity(present: Any) -> Any:
    return None if present is None or present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))


def numbers(values: Any, present: Any = None) -> Any:
    """A column that is null where not `present`."""
    values = np.ascontiguousarray(values)
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), [_validity(present), pa.py_buffer(values)]
    )


def doubles(values: Floats) -> Any:
    """A column that is null for NaN."""
    return numbers(values, ~np.isnan(values))


def lists(rows: Floats, present: Any) -> Any:
    """A column with a list for each row."""
    ends = np.zeros(len(rows) + 1, np.int32)
    np.cumsum(present, out=ends[1:])
    offsets = pa.py_buffer(ends * rows.shape[1])
    flat = numbers((rows if present.all() else rows[present]).ravel())
    return pa.Array.from_buffers(_DOUBLES, len(rows), [_validity(present), offsets], children=[flat])


def texts(values: Sequence[str | None]) -> Any:
    return pa.array(values, pa.string())


def rows_of(schema: Any, columns: dict[str, Any], count: int) -> Any:
    """A record batch. Columns that are not given are null."""
    arrays = [
        columns[field.name] if field.name in columns else pa.nulls(count, field.type) for field in schema
    ]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def message(part: Any) -> memoryview:
    """A schema or a record batch, as it is in a stream."""
    return memoryview(part.serialize()).cast("B")


def refusal_stream(code: str, detail: str, form: CovarianceForm, named: bool) -> bytes:
    """The answer to an unreadable frame: one refused row, with the cause in the schema's metadata."""
    schema = schema_of(form, named, False).with_metadata({"detail": detail})
    row = rows_of(schema, {"status": texts(["refused"]), "error": texts([code])}, 1)
    return b"".join([message(schema), message(row), END_OF_STREAM])


def history_schema(history: History, form: CovarianceForm) -> Any:
    sent = [(name, pa.string()) for name in ("type", "sensor", "id")]
    located = bool(history.blueprint.outputs.geodetic)
    return schema_of(form, False, located, ("segment", pa.int64()), *sent, ("value", _DOUBLES))


def history_rows(history: History, stretch: Stretch, form: CovarianceForm) -> bytes:
    schema, outputs, items = (
        history_schema(history, form),
        history.blueprint.outputs,
        history.items(stretch, "none"),
    )
    present = np.ones(len(items), bool)
    columns = {
        "time": numbers(stretch.events["time"]),
        "state": lists(stretch.rows[:, outputs.state], present),
    }
    if spread := SPREADS[form]:
        columns[spread] = lists(outputs.spreads(stretch.rows, form).reshape(len(items), -1), present)
    for field in schema:
        if field.name not in columns:
            values = [item.get(field.name, item.get("position", {}).get(field.name)) for item in items]
            columns[field.name] = pa.array(values, field.type)
    return bytes(message(rows_of(schema, columns, len(items))))
