"""Reading events: from what a client sent to the numbers that the kernels take."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import orjson

from kfengine.clock import to_nanoseconds
from kfengine.errors import InvalidError, UnknownSensorError, UnsupportedError
from kfengine.geodesy import check_fix
from kfengine.kernels.common.layout import (
    GEODETIC,
    INPUT,
    MEASUREMENT,
    MODEL,
    RESET,
    RETRACT,
    WITH_COVARIANCE,
    WITH_MATRIX,
    WITH_STD,
)
from kfengine.limits import DEFAULT_LIMITS, Limits
from kfengine.spec.augmentation import Sensor, read_sensor_matrix
from kfengine.spec.fields import suggest, validate
from kfengine.spec.matrices import check_std, read_covariance, read_list
from kfengine.spec.schema import InputEvent, MeasurementEvent, ModelEvent, ResetEvent, RetractEvent
from kfengine.spec.sizes import check_sizes
from kfengine.spec.system import System

UNTIMED = -(2**63)

_SCHEMAS: dict[str, type[MeasurementEvent | InputEvent | ModelEvent | ResetEvent | RetractEvent]] = {
    "measurement": MeasurementEvent,
    "input": InputEvent,
    "model": ModelEvent,
    "reset": ResetEvent,
    "retract": RetractEvent,
}
_PLAIN_KEYS = frozenset(("time", "value", "sensor", "id", "std"))


class Event(NamedTuple):
    """`stamp` is the time as sent, or UNTIMED. In `numbers`, NaN is a missing component.

    A fix's numbers begin with its metres, once it is admitted, and end with its degrees. `document` is the
    JSON of a model event's, a reset's or a retraction's other keys.
    """

    stamp: int
    kind: int
    sensor: int
    numbers: list[float]
    id: str | None = None
    document: str | None = None


class Entry(NamedTuple):
    """An accepted event."""

    time: int
    seq: int
    event: Event


_new = tuple.__new__


class EventReader:
    """Checks events against a system's shape, which no model event can change."""

    def __init__(self, system: System, unit: str) -> None:
        self._system, self._unit = system, unit
        size = max(system.model.matrices.shape[1], DEFAULT_LIMITS.states)
        self._limits = Limits(size, max(len(system.sensors), DEFAULT_LIMITS.sensors), size)
        self.sizes = [sensor.size for sensor in system.sensors.values()]
        self._sensors: dict[str | None, Sensor] = dict(system.sensors.items())
        # The size of the only sensor, if its readings need no more than checking.
        self.only: int | None = None
        if len(system.sensors) == 1:
            self._sensors[None] = only = next(iter(system.sensors.values()))
            self.only = None if only.geodetic else only.size

    def sensor(self, name: Any, field: str = "sensor") -> Sensor:
        if (name is None or isinstance(name, str)) and name in self._sensors:
            return self._sensors[name]
        names = self._system.sensors
        if name is None:
            raise InvalidError(
                f"sensor is required when there are several. Name one of {', '.join(names)}.", field
            )
        raise UnknownSensorError(f"There is no sensor {reprlib.repr(name)}. {suggest(name, names)}", field)

    def identity(self, event: Event) -> tuple[Any, ...]:
        """What two events share exactly when they were sent with the same keys."""
        stamp, kind, sensor, numbers, id, document = event
        sent = numbers[self.sizes[sensor] :] if kind & GEODETIC else numbers
        return stamp, kind, sensor, tuple(None if x != x else float(x) for x in sent), id, document

    def plain_sensor(self, name: Any, numbers: list[Any]) -> Sensor | None:
        """The sensor, if these are just the finite numbers that it takes, and so need no schema."""
        sensor = self._sensors.get(name) if name is None or type(name) is str else None
        if sensor is None or len(numbers) != sensor.size:
            return None
        for number in numbers:
            if (type(number) is not float and type(number) is not int) or not -9e18 < number < 9e18:
                return None
        return sensor

    def _plain(self, raw: dict[str, Any]) -> Event | None:
        time, value, id, std = raw.get("time"), raw.get("value"), raw.get("id"), raw.get("std")
        numbers: list[Any] = value if type(value) is list else [value]
        source = self.plain_sensor(raw.get("sensor"), numbers)
        if source is None or not (id is None or (type(id) is str and 0 < len(id) <= 256 and id.isascii())):
            return None
        stamp = UNTIMED if time is None else to_nanoseconds(time, self._unit)
        if std is None:
            return _reading(stamp, 0, source, numbers, id)
        if type(std) in (float, int) and 1e-150 <= std <= 1e150 and not source.continuous:
            return _reading(stamp, WITH_STD, source, numbers + [float(std)] * source.size, id)
        return None

    def read(self, raw: Any, measurements_only: bool = False) -> Event:
        # The usual readings are recognised without a schema, the very plainest first.
        if type(raw) is dict and len(raw) == 2 and (only := self.only) is not None:
            time, value = raw.get("time"), raw.get("value")
            if type(value) is list and len(value) == only and time is not None:
                for number in value:
                    if type(number) is not float or number - number:
                        break
                else:
                    return _new(Event, (to_nanoseconds(time, self._unit), MEASUREMENT, 0, value, None, None))
        if type(raw) is dict and _PLAIN_KEYS.issuperset(raw) and (event := self._plain(raw)) is not None:
            return event
        if not isinstance(raw, Mapping):
            raise InvalidError(
                f'An event is an object such as {{"time": 1, "value": 2}}, not {reprlib.repr(raw)}.'
            )
        name = raw.get("type", "measurement")
        if not isinstance(name, str) or name not in _SCHEMAS:
            shown = reprlib.repr(name)
            raise InvalidError(f"type cannot be {shown}. {suggest(shown, _SCHEMAS)}", "type")
        if measurements_only and name != "measurement":
            raise InvalidError(f"Only measurements are taken here. Send this {name} event to events.", "type")
        check_sizes(raw, self._limits)
        parsed = validate(_SCHEMAS[name], dict(raw))
        if isinstance(parsed, RetractEvent):
            return Event(UNTIMED, RETRACT, 0, [], parsed.id, _document(parsed))
        stamp = UNTIMED if parsed.time is None else to_nanoseconds(parsed.time, self._unit)
        if isinstance(parsed, ResetEvent):
            return Event(stamp, RESET, 0, [], parsed.id, _document(parsed))
        if isinstance(parsed, ModelEvent):
            for sensor in parsed.sensors or ():
                self.sensor(sensor, f"sensors.{sensor}")
            return Event(stamp, MODEL, 0, [], parsed.id, _document(parsed))
        if isinstance(parsed, InputEvent):
            return Event(stamp, INPUT, 0, self._input(parsed), parsed.id)
        return self._measurement(parsed, stamp)

    def _input(self, event: InputEvent) -> list[float]:
        values, wanted = event.value if isinstance(event.value, list) else [event.value], self._system.inputs
        if len(values) != wanted:
            remedy = "Send one for each." if wanted else "Give it an input_gain, or inputs."
            raise InvalidError(f"The model takes {wanted} inputs but got {len(values)}. {remedy}", "value")
        return values

    def _measurement(self, event: MeasurementEvent, stamp: int) -> Event:
        sensor, system, kind = self.sensor(event.sensor), self._system, 0
        values = [None] * sensor.size if event.value is None else event.value
        values = values if isinstance(values, list) else [values]
        if len(values) != sensor.size:
            raise InvalidError(
                f"sensors.{sensor.name} takes {sensor.size} value{'s' * (sensor.size > 1)} "
                f"but got {len(values)}. Send null for a missing one.",
                "value",
            )
        numbers = [math.nan if value is None else value for value in values]
        for key in ("std", "covariance", "matrix"):
            if sensor.continuous and getattr(event, key) is not None:
                detail = f"A continuous sensor takes no {key} with a reading. Change it with a model event."
                raise UnsupportedError(detail, key)
        if event.std is not None:
            kind |= WITH_STD
            numbers += check_std(read_list(event.std, "std", sensor.size), "std")
        if event.covariance is not None:
            kind |= WITH_COVARIANCE
            R = read_covariance(event.covariance, "covariance", sensor.size, definite=True)
            numbers += R.numbers.ravel().tolist()
        if event.matrix is not None:
            if sensor.geodetic:
                raise UnsupportedError(
                    "A geodetic sensor takes no matrix with a reading. Remove it.", "matrix"
                )
            kind |= WITH_MATRIX
            H = read_sensor_matrix(event.matrix, "matrix", sensor, system.own_states, len(system.states))
            numbers += H.numbers.ravel().tolist()
        return _reading(stamp, kind, sensor, numbers, event.id)


def _reading(stamp: int, kind: int, sensor: Sensor, numbers: list[float], id: str | None) -> Event:
    if sensor.geodetic:
        check_fix(numbers)
        kind, numbers = kind | GEODETIC, numbers + numbers[: sensor.size]
    return _new(Event, (stamp, kind | MEASUREMENT, sensor.index, numbers, id, None))


def _document(event: ModelEvent | ResetEvent | RetractEvent) -> str:
    keys = event.model_dump(exclude_none=True, exclude={"type", "time", "id"})
    return orjson.dumps(keys, option=orjson.OPT_SORT_KEYS).decode()
