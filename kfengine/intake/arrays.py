"""Readings that are arrays, as a batch."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kfengine.clock import SCALES, all_to_nanoseconds, to_nanoseconds
from kfengine.errors import Error, InvalidError
from kfengine.intake.batch import Batch
from kfengine.kernels.common.events import NO_TIME
from kfengine.kernels.intake.readings import read_columns
from kfengine.kernels.jit import Floats, Ints
from kfengine.spec.blueprint import Blueprint

_NO_STDS, _NO_IDS = np.empty((0, 1)), np.empty(0, np.int64)


class Columns(NamedTuple):
    """Readings, a row each.

    `stamps` are nanoseconds, or NO_TIME for the clock. `sensors` are indices, and -1 leaves a row to the
    general reader. A row of `values` must be at least as long as its sensor needs, and NaN is a missing
    component. `stds` has one column or as many as `values`, and NaN is none. The ids' UTF-8 lies end to end.
    """

    stamps: Ints
    sensors: Ints
    values: Floats
    stds: Floats | None = None
    ids: Any = b""
    id_ends: Ints = _NO_IDS


def batch_of_columns(blueprint: Blueprint, columns: Columns, source: Callable[[int], Any]) -> Batch:
    """`source` gives a row as an event, for the general reader."""
    count, values = len(columns.stamps), np.ascontiguousarray(columns.values)
    stds = _NO_STDS if columns.stds is None else np.ascontiguousarray(columns.stds)
    copies = 1 + bool(len(stds)) + bool(blueprint.outputs.geodetic)
    words = count * copies * values.shape[1] + len(columns.id_ends) + len(columns.ids) // 8
    batch = Batch(blueprint, count, words, source)
    batch.used = read_columns(
        blueprint.rules,
        columns.stamps,
        columns.sensors,
        values,
        stds,
        columns.ids,
        columns.id_ends,
        batch.events,
        batch.pool,
        batch.tickets,
    )
    return batch


def _unmasked(given: Any) -> tuple[NDArray[Any], Any]:
    """An array, and which entries were masked, in it or in the items of a list. None if none was."""
    if isinstance(given, list | tuple) and any(map(_is_masked, set(map(type, given)))):
        given = np.ma.stack([np.ma.asarray(item) for item in given])
    if isinstance(given, np.ma.MaskedArray):
        return np.ma.getdata(given), np.ma.getmaskarray(given)
    return np.asarray(given), None


def _is_masked(kind: type) -> bool:
    return issubclass(kind, np.ma.MaskedArray)


def _numbers(values: ArrayLike, name: str) -> Floats:
    try:
        array, mask = _unmasked(values)
        if array.dtype.kind == "O" and mask is not None:
            array = np.where(mask, np.nan, array)
        if array.dtype.kind not in "fiuO" or (
            array.dtype.kind == "O" and any(isinstance(v, str | bool) for v in array.flat)
        ):
            raise TypeError(array.dtype)
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InvalidError(f"{name} must be an array of numbers, with NaN for a missing one.", name) from None
    return array if mask is None else np.where(mask, np.nan, array)


def _stamps(given: NDArray[Any], unit: str) -> Ints:
    """NO_TIME marks what is left to the general reader."""
    if given.dtype.kind in "fiu":
        return all_to_nanoseconds(given, SCALES[unit])
    stamps = np.full(len(given), NO_TIME)
    for index, time in enumerate(given):
        with suppress(Error):
            stamps[index] = to_nanoseconds(time, unit)
    return stamps


def batch_of_arrays(
    blueprint: Blueprint, times: ArrayLike, values: ArrayLike, sensor: Any, std: ArrayLike | None
) -> Batch:
    """From the arguments of `update_many`."""
    # A list keeps its own types: NumPy would round large integers that stand beside a float.
    mixed = isinstance(times, list | tuple) and {type(time) for time in times} not in ({float}, {int})
    given, untimed = (np.array(times, object), None) if mixed else _unmasked(times)
    if given.ndim != 1:
        raise InvalidError(f"times must have shape (N,) but has {given.shape}.", "times")
    if isinstance(sensor, list | tuple | np.ndarray):
        if np.ma.is_masked(sensor):
            raise InvalidError(
                "sensor has masked entries. Name each row's sensor, or leave the row out.", "sensor"
            )
        if len(sensor) != len(given):
            raise InvalidError(f"sensor takes one name, or one for each of {len(given)} times.", "sensor")
        given_names, which = np.unique(np.asarray(sensor, str), return_inverse=True)
        used = [blueprint.sensor(name) for name in given_names.tolist()]
        sensors = np.array([source.index for source in used], np.int64)[which]
    else:
        used = [blueprint.sensor(sensor)]
        sensors = np.full(len(given), used[0].index)
    readings, widest = _numbers(values, "values"), max((source.size for source in used), default=1)
    if readings.ndim == 1 and (widest == 1 or not readings.size):
        readings = readings.reshape(-1, widest)
    if readings.shape != (len(given), widest):
        raise InvalidError(
            f"values must have shape {(len(given), widest)}, a row for each time and a column for each "
            f"component of the sensor, or of the widest one, but has {readings.shape}.",
            "values",
        )
    noise = None if std is None else _numbers(std, "std")
    if noise is not None:
        if noise.shape not in (given.shape, readings.shape):
            raise InvalidError(
                f"std must have shape {given.shape} or {readings.shape} but has {noise.shape}.", "std"
            )
        noise = noise if noise.ndim == 2 else noise[:, None]
    names = list(blueprint.system.sensors)

    def event(index: int) -> dict[str, Any]:
        if given[index] is None or given[index] is np.ma.masked or (untimed is not None and untimed[index]):
            raise InvalidError("time is missing. Give each row a time, or leave the row out.", "time")
        size = blueprint.sizes[sensors[index]]
        value = [None if number != number else number for number in readings[index, :size].tolist()]
        own = None if noise is None else np.broadcast_to(noise[index, :size], size)
        own = None if own is None or np.isnan(own).all() else own
        return {"time": given[index], "value": value, "sensor": names[sensors[index]], "std": own}

    stamps = _stamps(given, blueprint.unit)
    if untimed is not None:
        stamps[untimed] = NO_TIME
    columns = Columns(stamps, np.where(stamps == NO_TIME, -1, sensors), readings, noise)
    batch = batch_of_columns(blueprint, columns, event)
    # A refused row keeps its sensor, since that decides how wide the innovations are.
    batch.events["sensor"] = sensors
    return batch
