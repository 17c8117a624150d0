"""Reading whole arrays of times and values, and finding the stretches that can share a kernel call."""

from contextlib import suppress
from time import time_ns
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kfengine.admission import Admission
from kfengine.clock import all_to_nanoseconds, to_nanoseconds
from kfengine.errors import Error, InvalidError
from kfengine.events import UNTIMED
from kfengine.kernels.jit import Floats, Ints
from kfengine.spec.system import Sensor


class Plan(NamedTuple):
    """`times` is UNTIMED for a row that needs a closer look. A stretch ends before each row in `breaks`."""

    stamps: Ints
    times: Ints
    breaks: Ints


def plan(given: NDArray[Any], readings: Floats, unit: str, admission: Admission) -> Plan:
    stamps = all_to_nanoseconds(given, unit)
    if stamps is not None and admission.grid is None:
        times = stamps.copy()
    else:
        stamps, times = np.full(len(given), UNTIMED), np.full(len(given), UNTIMED)
        for i, time in enumerate(given):
            with suppress(Error):
                stamps[i] = stamp = to_nanoseconds(time, unit)
                times[i] = admission.time_of(stamp)
    if np.isinf(readings).any():
        times[np.isinf(readings).any(axis=1)] = UNTIMED
    may_jump = np.diff(times).view(np.uint64) > admission.usual_gap
    if admission.max_gap is None:
        may_jump &= times[1:] > time_ns()
    ends = may_jump | (times[1:] <= times[:-1])
    return Plan(stamps, times, np.append(np.flatnonzero(ends) + 1, len(times)))


def as_arrays(times: ArrayLike, values: ArrayLike, sensor: Sensor) -> tuple[NDArray[Any], Floats]:
    # A list keeps its own types: NumPy would round large integers that stand beside a float.
    mixed = isinstance(times, list | tuple) and {type(time) for time in times} not in ({float}, {int})
    given = np.array(times, object) if mixed else np.asarray(times)
    if given.ndim != 1:
        raise InvalidError(f"times must have shape (N,) but has {given.shape}.", "times")
    try:
        readings = np.asarray(values)
        if readings.dtype.kind not in "fiuO" or (
            readings.dtype.kind == "O" and any(isinstance(v, str | bool) for v in readings.flat)
        ):
            raise TypeError(readings.dtype)
        readings = readings.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InvalidError(
            "values must be an array of numbers, with NaN for a missing one.", "values"
        ) from None
    if isinstance(values, np.ma.MaskedArray):
        readings = np.where(np.ma.getmaskarray(values), np.nan, readings)
    if readings.ndim == 1 and (sensor.size == 1 or not readings.size):
        readings = readings.reshape(-1, sensor.size)
    if readings.shape != (len(given), sensor.size):
        raise InvalidError(
            f"values must have shape {(len(given), sensor.size)}, a row for each time and a column for each "
            f"component of sensors.{sensor.name}, but has {readings.shape}.",
            "values",
        )
    return given, readings
