"""Applying whole arrays of readings, with one kernel call for each stretch that is in order."""

from collections.abc import Sequence
from contextlib import suppress
from time import time_ns
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kfengine.clock import all_to_nanoseconds, to_nanoseconds
from kfengine.errors import Error, InvalidError
from kfengine.events import UNTIMED
from kfengine.kernels.common.layout import (
    GEODETIC,
    KIND,
    MEASUREMENT,
    OFFSET,
    SENSOR,
    SEQ,
    STAMP,
    TIME,
    WITH_STD,
)
from kfengine.kernels.jit import Floats, Ints
from kfengine.ledger import Ledger
from kfengine.results import Run
from kfengine.spec.augmentation import Sensor

# Readings staged behind one that fails are staged again, so stretches restart small and grow to this.
_LONGEST = 16_384


class _Table(NamedTuple):
    """For each row: its time as given, its sensor's index and size, its values, and its std or NaN."""

    given: NDArray[Any]
    sensors: Ints
    sizes: Ints
    values: Floats
    std: Floats | None
    sources: list[Sensor]

    def event(self, i: int) -> dict[str, Any]:
        size = self.sizes[i]
        value = [None if v != v else v for v in self.values[i, :size].tolist()]
        std = None if self.std is None or np.isnan(self.std[i, :size]).all() else self.std[i, :size]
        return {
            "time": self.given[i],
            "value": value,
            "sensor": self.sources[self.sensors[i]].name,
            "std": std,
        }


def _numbers(values: ArrayLike, name: str) -> Floats:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiuO" or (
            array.dtype.kind == "O" and any(isinstance(v, str | bool) for v in array.flat)
        ):
            raise TypeError(array.dtype)
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InvalidError(f"{name} must be an array of numbers, with NaN for a missing one.", name) from None
    return (
        np.where(np.ma.getmaskarray(values), np.nan, array)
        if isinstance(values, np.ma.MaskedArray)
        else array
    )


def _read(ledger: Ledger, times: ArrayLike, values: ArrayLike, sensor: Any, std: ArrayLike | None) -> _Table:
    # A list keeps its own types: NumPy would round large integers that stand beside a float.
    mixed = isinstance(times, list | tuple) and {type(time) for time in times} not in ({float}, {int})
    given, reader = np.array(times, object) if mixed else np.asarray(times), ledger.blueprint.reader
    if given.ndim != 1:
        raise InvalidError(f"times must have shape (N,) but has {given.shape}.", "times")
    if isinstance(sensor, list | tuple | np.ndarray):
        if len(sensor) != len(given):
            raise InvalidError(f"sensor takes one name, or one for each of {len(given)} times.", "sensor")
        names, which = np.unique(np.asarray(sensor, str), return_inverse=True)
        used = [reader.sensor(name) for name in names.tolist()]
        sensors = np.array([source.index for source in used], np.int64)[which]
    else:
        used = [reader.sensor(sensor)]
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
        noise = np.broadcast_to(noise if noise.ndim == 2 else noise[:, None], readings.shape)
    sources = list(ledger.blueprint.system.sensors.values())
    return _Table(given, sensors, np.array(reader.sizes)[sensors], readings, noise, sources)


def _odd_rows(table: _Table) -> NDArray[np.bool_] | None:
    """Those that will be refused, or may be."""
    geodetic = [source.index for source in table.sources if source.geodetic]
    if table.std is None and not geodetic and not np.isinf(table.values).any():
        return None
    present = np.arange(table.values.shape[1]) < table.sizes[:, None]
    odd = np.zeros(len(present), bool)
    odd |= (np.isinf(table.values) & present).any(axis=1)
    if table.std is not None:
        usable: Any = ((table.std >= 1e-150) & (table.std <= 1e150) | ~present).all(axis=1)
        usable &= ~np.array([source.continuous for source in table.sources])[table.sensors]
        odd |= ~usable & ~(np.isnan(table.std) | ~present).all(axis=1)
    if geodetic and table.values.shape[1] > 1:
        latitude, longitude = table.values[:, :2].T
        wrong = (
            (np.abs(latitude) > 90) | (np.abs(longitude) > 180) | (np.isnan(latitude) != np.isnan(longitude))
        )
        odd |= wrong & np.isin(table.sensors, geodetic)
    return odd


def _plan(ledger: Ledger, table: _Table) -> tuple[Ints, Ints, Ints]:
    """The stamps; the times, UNTIMED where a row needs a closer look; and the rows that end a stretch."""
    blueprint, total = ledger.blueprint, len(table.given)
    stamps = all_to_nanoseconds(table.given, blueprint.unit)
    if stamps is not None and blueprint.grid is None:
        times = stamps.copy()
    else:
        stamps, times = np.full(total, UNTIMED), np.full(total, UNTIMED)
        for i, time in enumerate(table.given):
            with suppress(Error):
                stamps[i] = stamp = to_nanoseconds(time, blueprint.unit)
                times[i] = ledger.admission.time_of(stamp)
    if (odd := _odd_rows(table)) is not None:
        times[odd] = UNTIMED
    may_jump = np.diff(times).view(np.uint64) > blueprint.usual_gap
    if blueprint.max_gap is None:
        may_jump &= times[1:] > time_ns()
    ends = may_jump | (times[1:] <= times[:-1])
    if len(table.sources) > 1:
        # Sensors that share a time cannot repeat one another, if they come in the spec's order.
        ends &= ~(
            (times[1:] == times[:-1]) & (table.sensors[1:] > table.sensors[:-1]) & (times[1:] != UNTIMED)
        )
    return stamps, times, np.append(np.flatnonzero(ends) + 1, total)


def _stage(ledger: Ledger, table: _Table, rows: slice, stamps: Ints, times: Ints) -> int:
    """Returns how many numbers were staged."""
    values, sizes, sensors, timeline = (
        table.values[rows],
        table.sizes[rows],
        table.sensors[rows],
        ledger.timeline,
    )
    kinds, counts, numbers = np.full(len(values), MEASUREMENT), sizes, values.ravel()
    if table.std is not None or timeline.origin is not None or sizes.min() < values.shape[1]:
        present = np.arange(values.shape[1]) < sizes[:, None]
        std = np.full(values.shape, np.nan) if table.std is None else table.std[rows]
        noisy = ~np.isnan(std[:, 0])
        fixes, metres = np.array([bool(source.geodetic) for source in table.sources])[sensors], values.copy()
        if timeline.origin is not None and fixes.any():
            metres[fixes, :3] = timeline.origin.all_metres(values[fixes, :3])
        kinds, counts = kinds | WITH_STD * noisy | GEODETIC * fixes, sizes * (1 + noisy.astype(int) + fixes)
        masks = [present, present & noisy[:, None], present & fixes[:, None]]
        numbers = np.hstack([metres, std, values])[np.hstack(masks)]
    log = timeline.log
    staged = log.stage_arrays(len(values), numbers)
    staged[:, TIME], staged[:, STAMP], staged[:, KIND], staged[:, SENSOR] = (
        times[rows],
        stamps[rows],
        kinds,
        sensors,
    )
    staged[:, SEQ] = np.arange(ledger.seq + 1, ledger.seq + 1 + len(values))
    staged[:, OFFSET] = counts.cumsum() - counts + log.used
    return len(numbers)


def apply_table(
    ledger: Ledger,
    times: ArrayLike,
    values: ArrayLike,
    sensor: str | Sequence[str] | None,
    std: ArrayLike | None,
) -> Run:
    table, timeline, admission = _read(ledger, times, values, sensor, std), ledger.timeline, ledger.admission
    stamps, snapped, breaks = _plan(ledger, table)
    total, needs_origin = len(stamps), np.array([bool(source.geodetic) for source in table.sources])
    out, newest = np.empty((total, timeline.width)), snapped.copy()
    statuses: dict[int, str] = {}
    errors: dict[int, Error] = {}
    done, room = 0, _LONGEST
    while done < total:
        error: Error | None = None
        last, time, stop = timeline.newest, int(snapped[done]), done
        if last is not None and last < time < ledger.ceiling and not admission.is_jump(last, time):
            stop = min(done + room, int(breaks[breaks.searchsorted(done, "right")]))
            stop = done + int(snapped[done:stop].searchsorted(ledger.ceiling))
            if timeline.origin is None and needs_origin.any():
                stop = done + int(np.append(needs_origin[table.sensors[done:stop]], True).argmax())
        if stop > done:
            admission.refused_jump = None
            numbers = _stage(ledger, table, slice(done, stop), stamps, snapped)
            count, error = timeline.run_staged(stop - done, out[done:stop].reshape(-1))
            timeline.log.keep(count, stop - done, numbers)
            ledger.seq += count
            ledger.tidy()
            done, room = done + count, min(2 * room, _LONGEST) if error is None else 1
        else:
            try:
                outcome = ledger.enter(ledger.blueprint.reader.read(table.event(done)))
                out[done], newest[done] = np.nan if outcome.row is None else outcome.row, timeline.newest or 0
                if outcome.duplicate:
                    statuses[done] = "duplicate"
                done += 1
            except Error as refusal:
                error = refusal
            if last is None and timeline.newest is not None and ledger.blueprint.grid is not None:
                stamps, snapped, breaks = _plan(ledger, table)
                newest[done:] = snapped[done:]
        if error is not None:
            out[done], newest[done], statuses[done], errors[done] = (
                np.nan,
                timeline.newest or 0,
                "refused",
                error,
            )
            done += 1
    return ledger.blueprint.columns.to_run(out, newest, table.sizes, statuses, errors)
