"""Arrays and frames as the Arrow tables that a server takes.

This module needs pyarrow, so it is imported only after `frames.require_arrow`.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from kfengine.client.frames import is_frame, is_instance
from kfengine.errors import InvalidError

_TEXT_COLUMNS = "session", "sensor", "id"
_COLUMNS = "time", "value", "std", *_TEXT_COLUMNS


@contextmanager
def _expecting(field: str, what: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InvalidError(f"{field} takes {what}. {str(error).rstrip('.')}.", field) from None


def from_frame(frame: Any) -> pa.Table:
    if not is_frame(frame):
        raise InvalidError(
            "frame takes a pyarrow Table or RecordBatch, or a pandas or Polars DataFrame, but got a "
            f"{type(frame).__name__}. Give arrays to send_many, and dicts to send.",
            "frame",
        )
    with _expecting("frame", "columns of one type each"):
        if is_instance(frame, "pandas", "DataFrame"):
            if frame.index.dtype.kind == "M" and "time" not in frame.columns:
                frame = frame.rename_axis("time")
            # An index is sent only if its name is that of a column that is wanted and missing.
            levels = [name for name in frame.index.names if name in _COLUMNS and name not in frame.columns]
            table = pa.Table.from_pandas(frame.reset_index(levels), preserve_index=False)
        elif is_instance(frame, "polars", "DataFrame"):
            table = frame.to_arrow()
        else:
            table = pa.table(frame)
    if len(set(table.column_names)) < table.num_columns:
        raise InvalidError("frame has two columns of the same name. Drop or rename one.", "frame")
    return _ready(dict(zip(table.column_names, table.columns, strict=True)), table.num_rows)


def from_arrays(
    times: ArrayLike | None,
    values: ArrayLike,
    sensor: str | Sequence[str] | None,
    std: ArrayLike | None,
    ids: Sequence[str | None] | None,
    sizes: Mapping[str, int],
) -> pa.Table:
    """`sizes` says how many components each sensor reads. A narrower one gets its row's first columns."""
    readings = _numbers(values, "values")
    count = len(readings)
    columns = {}
    if times is not None:
        columns["time"] = _column(
            times, "times", count, "numbers, datetimes or RFC 3339 text, all of one kind"
        )
        if columns["time"].null_count:
            raise InvalidError("times has missing entries. Give each row a time, or leave it out.", "times")
    if ids is not None:
        columns["id"] = _column(ids, "ids", count, "text")
    if isinstance(sensor, str):
        columns["sensor"] = pa.repeat(sensor, count)
    elif sensor is not None:
        columns["sensor"] = _column(sensor, "sensor", count, "one name, or a name for each row")

    used = np.ones(readings.shape, bool)
    if sizes and readings.ndim == 2:
        width = readings.shape[1]
        widths = np.array([sizes.get(name, width) for name in columns["sensor"].to_pylist()])
        # If no sensor is that wide, the rows are sent whole for the server to refuse.
        if width <= max(sizes.values()):
            used = np.arange(width) < widths[:, None]
    columns["value"] = _rows(readings, used)
    if std is not None:
        columns["std"] = _stds(_numbers(np.full(count, std) if np.isscalar(std) else std, "std"), used)
    return _ready(columns, count)


def _numbers(given: ArrayLike, field: str) -> NDArray[np.float64]:
    with _expecting(field, "an array of numbers, with NaN for a missing one"):
        array: Any = np.ma.asarray(given)
        if array.dtype.kind not in "fiuO":
            raise TypeError(f"It holds {array.dtype}")
        numbers: NDArray[np.float64] = array.astype(float).filled(np.nan)
    if numbers.ndim not in (1, 2):
        raise InvalidError(f"{field} must have shape (N,) or (N, m) but has {numbers.shape}.", field)
    return numbers


def _column(given: Any, field: str, count: int, what: str) -> pa.Array:
    with _expecting(field, what):
        if isinstance(given, str):
            raise TypeError("It got one text, and not one for each row")
        if isinstance(given, np.ndarray) and given.dtype.kind == "M":
            # Arrow's timestamps have no unit longer than a second.
            given = given + np.timedelta64(0, "s")
        column = pa.array(given)
    if len(column) != count:
        raise InvalidError(f"{field} has {len(column)} entries, but values has {count} rows.", field)
    return column


def _rows(
    numbers: NDArray[np.float64], used: NDArray[np.bool_], absent: NDArray[Any] | None = None
) -> pa.Array:
    """A double for each row, or a list of its used numbers. Rows that are `absent` are null."""
    if numbers.ndim == 1:
        return pa.array(numbers, mask=absent)
    offsets = np.concatenate([[0], used.sum(axis=1).cumsum()])
    mask = None if absent is None else pa.array(absent)
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), numbers[used], mask=mask)


def _stds(stds: NDArray[np.float64], used: NDArray[np.bool_]) -> pa.Array:
    """A row of NaN keeps its sensor's noise."""
    if stds.shape == (len(used), 1) and used.ndim == 1:
        stds = stds.ravel()
    if stds.shape not in (used.shape[:1], used.shape):
        raise InvalidError(
            f"std must have shape {used.shape[:1]} or {used.shape} but has {stds.shape}.", "std"
        )
    absent = np.isnan(stds) if stds.ndim == 1 else np.asarray((np.isnan(stds) | ~used).all(axis=1))
    return _rows(stds, used, absent)


def _is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _is_text(kind.value_type)
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _ready(columns: dict[str, Any], count: int) -> pa.Table:
    """The table to send, fixed once so that a resend is the same."""
    for name in _TEXT_COLUMNS:
        column = columns.get(name)
        if column is None:
            continue
        if column.null_count == count:
            columns[name] = pa.nulls(count, pa.string())
        elif _is_text(column.type):
            # A slice of categories would carry them all, however few rows it had.
            columns[name] = column.cast(pa.string())
        else:
            raise InvalidError(f"{name} takes text but got {column.type}. Convert it to text.", name)

    times = columns.get("time")
    if times is None or times.null_count == count:
        columns["time"] = pa.nulls(count, pa.float64())
    elif _is_text(times.type):
        columns["time"] = _timestamps(times.cast(pa.string()))

    if columns["time"].null_count:
        # Without a time or an id, a server could not tell a resend from a new reading.
        prefix = uuid4().hex
        fresh = pc.binary_join_element_wise(prefix, pa.array(np.arange(count)).cast(pa.string()), "-")
        ids = columns.get("id", pa.nulls(count, pa.string()))
        columns["id"] = pc.if_else(pc.is_null(columns["time"]), pc.coalesce(ids, fresh), ids)
    return pa.table(columns)


def _timestamps(texts: pa.Array) -> pa.Array:
    """Text with no zone is UTC."""
    zoned = pc.replace_substring_regex(pc.ascii_upper(texts), r"([T ]\d\d:\d\d:[\d.]+)$", r"\1Z")
    with _expecting("time", "RFC 3339 text such as 2026-03-01T12:00:00Z"):
        return zoned.cast(pa.timestamp("ns", "UTC"))
