"""The filter as its users see it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kfengine.admission import Admission
from kfengine.clock import SCALES, from_nanoseconds, to_nanoseconds
from kfengine.errors import Error, NoEstimateError
from kfengine.events import UNTIMED, Event, EventReader
from kfengine.kernels.jit import Floats
from kfengine.kernels.layout import LOG_LIKELIHOOD, NIS
from kfengine.limits import DEFAULT_LIMITS, Limits
from kfengine.results import Columns, CovarianceForm, Estimate, Result, Run, check_form
from kfengine.spec.schema import Spec
from kfengine.spec.system import build_system
from kfengine.tables import as_arrays, plan
from kfengine.timeline import Timeline

# Events staged behind one that fails are staged again, so batches restart small and grow to this.
_LARGEST_BATCH = 4096
_FLOAT = np.dtype(float)


class Filter:
    """A Kalman filter whose estimate is always that of its accepted events sorted by time.

    A refused event raises a subclass of `kfengine.Error` and changes nothing. One thread may use a filter at
    a time.
    """

    def __init__(self, spec: Spec | Mapping[str, Any], limits: Limits = DEFAULT_LIMITS) -> None:
        self._spec = spec = Spec.parse(spec)
        system = build_system(spec, limits)
        start = spec.initial and spec.initial.time
        start = None if start is None else to_nanoseconds(start, spec.time_unit, "initial.time")
        self._columns = Columns.of(system.states, spec.time_unit)
        self._scale = SCALES[spec.time_unit]
        self._sizes = [sensor.size for sensor in system.sensors.values()]
        self._reader = EventReader(system, spec.time_unit)
        self._timeline = Timeline(spec, system, start, limits)
        self._admission = Admission(spec, self._timeline)

    @property
    def spec(self) -> Spec:
        return self._spec

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names: the model's own, its disturbances, then biases."""
        return self._columns.names

    @property
    def seq(self) -> int:
        """How many events are stored."""
        return self._timeline.log.length

    @property
    def time(self) -> int | float | None:
        """The newest time, or None before there is an estimate."""
        newest = self._timeline.newest
        return None if newest is None else from_nanoseconds(newest, self._columns.unit)

    def update(
        self,
        time: Any,
        value: ArrayLike | Sequence[float | None] | None,
        sensor: str | None = None,
        *,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        matrix: ArrayLike | None = None,
        id: str | None = None,
    ) -> Result:
        """Apply one reading, in which None or NaN is a missing component.

        `time` is a number in the spec's `time_unit`, RFC 3339 text, a datetime, or None for now. `std`,
        `covariance` and `matrix` replace the sensor's for this reading alone.
        """
        if std is None and covariance is None and matrix is None and id is None:
            result = self._update_in_order(time, value, sensor)
            if result is not None:
                return result
        given: Any = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        given = [_none_for_nan(v) for v in given] if isinstance(given, list | tuple) else _none_for_nan(given)
        options = {"sensor": sensor, "id": id, "std": std, "covariance": covariance, "matrix": matrix}
        event = {key: option for key, option in options.items() if option is not None}
        return self.apply({"time": time, "value": given, **event})

    def _update_in_order(self, time: Any, value: Any, name: Any) -> Result | None:
        """The usual reading, soon after the last, at its least cost. None, changing nothing, for others."""
        timeline, admission, sensor = self._timeline, self._admission, self._reader.sensor(name)
        if admission.grid is not None or not (
            isinstance(time, float) or (type(time) is int and abs(time) < 2**53)
        ):
            return None
        if type(value) is not np.ndarray:
            numbers = value if type(value) is list else [float(value) if isinstance(value, float) else value]
            if self._reader.plain_sensor(name, numbers) is None:
                return None
            value = np.array(numbers, float)
        elif value.dtype is not _FLOAT or value.shape != (sensor.size,):
            return None
        row = timeline.append_reading(time, self._scale, sensor.index, value, admission.usual_gap)
        if row is None or timeline.newest is None:
            return None
        admission.refused_jump = None
        return Result(
            self._columns, row, timeline.log.length, timeline.newest, "applied", sensor.size, 0, None
        )

    def apply(self, event: Mapping[str, Any]) -> Result:
        """Apply any event, written as the service takes it."""
        return self._apply(self._reader.read(event))

    def estimate(self, time: Any = None) -> Estimate:
        """The estimate at the newest time, predicted to a later one, or as filtered at an earlier one."""
        timeline = self._timeline
        at = None if time is None else to_nanoseconds(time, self._columns.unit)
        if timeline.newest is None:
            raise NoEstimateError(
                "There is no estimate yet. Send an event, or give the spec an initial.time."
            )
        at = timeline.newest if at is None else self._admission.time_of(at)
        earliest = timeline.log.time(0) if timeline.start is None else timeline.start
        if at < earliest:
            shown = from_nanoseconds(earliest, self._columns.unit)
            raise NoEstimateError(f"There is no estimate before the start. Ask for {shown} or later.", "time")
        return Estimate(self._columns, timeline.estimate(at), self.seq, at)

    def _apply(self, event: Event) -> Result:
        row, seq, newest, status, replayed = self._enter(event)
        return Result(self._columns, row, seq, newest, status, self._sizes[event.sensor], replayed, event.id)

    def _enter(self, event: Event) -> tuple[Floats, int, int, str, int]:
        """Admit and apply one event. Returns its row and seq, the newest time, its status and replays."""
        timeline, admission = self._timeline, self._admission
        log, newest = timeline.log, timeline.newest
        refused_jump, admission.refused_jump = admission.refused_jump, None
        time = admission.time_of(event.stamp)
        if newest is not None:
            if time <= newest or event.id is not None:
                if (original := log.find(time, event)) is not None:
                    return timeline.estimate(newest), original, newest, "duplicate", 0
                if event.id is not None:
                    admission.check_id(event.id)
            if time < newest:
                admission.check_late(time)
                position = log.count_until(time)
                own, row = timeline.insert(position, time, event)
                for column in (NIS, LOG_LIKELIHOOD, self._columns.innovation):
                    row[column] = own[column]
                return row, log.length, newest, "applied", log.length - 1 - position
            admission.check_jump(newest, time, refused_jump)
        row = timeline.append(time, event)
        if admission.anchor is None:
            admission.anchor = time
        return row, log.length, time, "applied", 0

    def apply_all(
        self, events: Sequence[Any], covariance: CovarianceForm = "full", measurements_only: bool = False
    ) -> list[dict[str, Any]]:
        """Apply events in order, and answer each as the service does: a refusal is a result, not an error."""
        check_form(covariance)
        parsed: list[Event | Error] = []
        for raw in events:
            try:
                parsed.append(self._reader.read(raw, measurements_only))
            except Error as error:
                parsed.append(error)
        results: list[dict[str, Any]] = []
        room = _LARGEST_BATCH
        while len(results) < len(parsed):
            done = len(results)
            times, batch = self._in_order(parsed, done, min(done + room, len(parsed)))
            event = parsed[done]
            refusal = event if isinstance(event, Error) else None
            if len(batch) > 1:
                applied, refusal = self._append_all(times, batch, covariance)
                results += applied
            elif isinstance(event, Event):
                try:
                    results.append(self._apply(event).to_json(covariance))
                except Error as error:
                    refusal = error
            if refusal is not None:
                results.append(_refusal(refusal, events[len(results)]))
            room = min(2 * room, _LARGEST_BATCH) if refusal is None else 2
        return results

    def _in_order(self, parsed: list[Event | Error], start: int, stop: int) -> tuple[list[int], list[Event]]:
        """The events from `start` that simply follow one another, and so can share a kernel call."""
        admission, log, newest = self._admission, self._timeline.log, self._timeline.newest
        times: list[int] = []
        batch: list[Event] = []
        ids: set[str] = set()
        for index in range(start, stop):
            event = parsed[index]
            if newest is None or isinstance(event, Error) or event.change is not None:
                break
            time = event.stamp
            if time == UNTIMED or admission.grid is not None:
                try:
                    time = admission.time_of(time)
                except Error:
                    break
            if time <= newest or (time - newest > admission.usual_gap and admission.is_jump(newest, time)):
                break
            if event.id is not None:
                if event.id in ids or log.last_with_id(event.id) is not None:
                    break
                ids.add(event.id)
            times.append(newest := time)
            batch.append(event)
        return times, batch

    def _append_all(
        self, times: list[int], batch: list[Event], covariance: CovarianceForm
    ) -> tuple[list[dict[str, Any]], Error | None]:
        log, unit, out = self._timeline.log, self._columns.unit, np.empty((len(batch), self._timeline.width))
        self._admission.refused_jump = None
        log.stage_all(times, batch)
        count, error = self._timeline.run_staged(len(batch), out.reshape(-1))
        documents = []
        for time, event in zip(times[:count], batch, strict=False):
            log.keep(time, event)
            document = {"seq": log.length, "status": "applied", "time": from_nanoseconds(time, unit)}
            if event.id is not None:
                document["id"] = event.id
            documents.append(document)
        self._columns.to_json(
            out[:count], documents, [self._sizes[event.sensor] for event in batch], covariance
        )
        return documents, error

    def update_many(self, times: ArrayLike, values: ArrayLike, sensor: str | None = None) -> Run:
        """Apply one sensor's readings in order: `times` (N,), `values` (N, m) with NaN for a missing one.

        The result is that of calling `update` on each, except that a refusal is noted and stops nothing.
        """
        source = self._reader.sensor(sensor)
        given, readings = as_arrays(times, values, source)
        total, timeline = len(given), self._timeline
        stamps, snapped, breaks = plan(given, readings, self._columns.unit, self._admission)
        out, newest = np.empty((total, timeline.width)), snapped.copy()
        statuses, errors = ["applied"] * total, {}
        done, room = 0, _LARGEST_BATCH
        while done < total:
            error: Error | None = None
            last, time = timeline.newest, int(snapped[done])
            if last is not None and time > last and not self._admission.is_jump(last, time):
                batch = slice(done, min(done + room, int(breaks[breaks.searchsorted(done, "right")])))
                self._admission.refused_jump = None
                timeline.log.stage_readings(snapped[batch], stamps[batch], source.index, readings[batch])
                count, error = timeline.run_staged(batch.stop - done, out[batch].reshape(-1))
                timeline.log.keep_readings(count, source.size)
                done, room = done + count, min(2 * room, _LARGEST_BATCH) if error is None else 1
            else:
                try:
                    value = [_none_for_nan(v) for v in readings[done].tolist()]
                    event = self._reader.read({"time": given[done], "value": value, "sensor": sensor})
                    out[done], _, newest[done], statuses[done], _ = self._enter(event)
                    done += 1
                except Error as refusal:
                    error = refusal
                if last is None and timeline.newest is not None and self._admission.grid is not None:
                    stamps, snapped, breaks = plan(given, readings, self._columns.unit, self._admission)
                    newest[done:] = snapped[done:]
            if error is not None:
                out[done], newest[done], statuses[done], errors[done] = (
                    np.nan,
                    timeline.newest or 0,
                    "refused",
                    error,
                )
                done += 1
        return self._columns.to_run(out, newest, source.size, statuses, errors)


def _none_for_nan(value: Any) -> Any:
    return None if isinstance(value, float | np.floating) and value != value else value


def _refusal(error: Error, raw: Any) -> dict[str, Any]:
    document = {"status": "refused", "error": error.to_json()}
    id = raw.get("id") if isinstance(raw, Mapping) else None
    if isinstance(id, str) and len(id) <= 256:
        document["id"] = str(id).encode(errors="backslashreplace").decode()
    return document
