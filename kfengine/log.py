"""A filter's accepted events, in time order with ties by arrival, as arrays that the kernels read."""

from struct import Struct, pack_into
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfengine.events import UNTIMED, Event
from kfengine.kernels.jit import Floats, Ints
from kfengine.kernels.layout import KIND, MEASUREMENT, OFFSET, SENSOR, SEQ, STAMP, TIME
from kfengine.spec.schema import ModelEvent

_ROW = Struct(f"{STAMP + 1}q")


def grown(array: NDArray[Any], length: int) -> NDArray[Any]:
    """A copy with room for at least `length` rows."""
    larger = np.empty((max(length, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


class EventLog:
    """Events are first staged, which puts them where the kernels can see them, and then kept or dropped.

    `moved` is set when the arrays are replaced by larger ones.
    """

    def __init__(self) -> None:
        self.rows: Ints = np.empty((4, STAMP + 1), np.int64)
        self.pool: Floats = np.empty(8)
        # Packing into the arrays' memory is several times quicker than NumPy's assignment of a few numbers.
        self._row_bytes, self._pool_bytes = self.rows.data, self.pool.data
        self.moved = False
        self.length = 0
        self.used = 0
        self._ids: dict[int, str] = {}
        self._changes: dict[int, ModelEvent] = {}
        self._by_id: dict[str, list[tuple[int, int]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not isinstance(value, memoryview)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reserve(0, 0)

    def time(self, position: int) -> int:
        return self._row_bytes[position, TIME]

    def count_until(self, time: int) -> int:
        """How many events are at or before `time`."""
        return int(self.rows[: self.length, TIME].searchsorted(time, "right"))

    def position(self, time: int, seq: int) -> int:
        """How many events come before the one with this time and seq."""
        first, end = self._ties(time)
        return first + int(self.rows[first:end, SEQ].searchsorted(seq))

    def _ties(self, time: int) -> tuple[int, int]:
        return self.count_until(time - 1), self.count_until(time)

    def _reserve(self, events: int, numbers: int) -> None:
        if self.length + events > len(self.rows):
            self.rows, self.moved = grown(self.rows, self.length + events), True
        if self.used + numbers >= len(self.pool):
            self.pool, self.moved = grown(self.pool, self.used + numbers + 1), True
        self._row_bytes, self._pool_bytes = self.rows.data, self.pool.data

    def stage(self, position: int, time: int, event: Event) -> None:
        used, size, length = self.used, len(event.numbers), self.length
        if length == len(self.rows) or used + size >= len(self.pool):
            self._reserve(1, size)
        if position < length:
            self.rows[position + 1 : length + 1] = self.rows[position:length]
        row = time, length + 1, event.kind, event.sensor, used, event.stamp
        _ROW.pack_into(self._row_bytes, _ROW.size * position, *row)
        pack_into(f"{size}d", self._pool_bytes, 8 * used, *event.numbers)

    def drop(self, position: int) -> None:
        """Undo `stage`."""
        self.rows[position : self.length] = self.rows[position + 1 : self.length + 1]

    def stage_all(self, times: list[int], events: list[Event]) -> None:
        """Stage events that follow the newest. Those not kept need no dropping."""
        fields: list[int] = []
        numbers: list[float] = []
        seq, used = self.length, self.used
        for time, (stamp, kind, sensor, values, _, _) in zip(times, events, strict=True):
            seq += 1
            fields += time, seq, kind, sensor, used + len(numbers), stamp
            numbers += values
        self._reserve(len(events), len(numbers))
        pack_into(f"{len(fields)}q", self._row_bytes, _ROW.size * self.length, *fields)
        pack_into(f"{len(numbers)}d", self._pool_bytes, 8 * used, *numbers)

    def keep(self, time: int, event: Event) -> None:
        self.length += 1
        self.used += len(event.numbers)
        if event.id is not None:
            self._ids[self.length] = event.id
            self._by_id.setdefault(event.id, []).append((time, self.length))
        if event.change is not None:
            self._changes[self.length] = event.change

    def stage_readings(self, times: Ints, stamps: Ints, sensor: int, values: Floats) -> None:
        """As `stage_all`, for one sensor's readings (count, size)."""
        count, size = values.shape
        self._reserve(count, values.size)
        rows, order = self.rows[self.length : self.length + count], np.arange(count)
        rows[:, TIME], rows[:, STAMP], rows[:, KIND], rows[:, SENSOR] = times, stamps, MEASUREMENT, sensor
        rows[:, SEQ], rows[:, OFFSET] = self.length + 1 + order, self.used + size * order
        self.pool[self.used : self.used + values.size] = values.ravel()

    def keep_readings(self, count: int, size: int) -> None:
        self.length += count
        self.used += count * size

    def last_with_id(self, id: str) -> int | None:
        """The position of the latest event to arrive with this id."""
        return self.position(*self._by_id[id][-1]) if id in self._by_id else None

    def find(self, time: int, event: Event) -> int | None:
        """The seq of a kept event that equals this one in every key."""
        if event.id is not None:
            positions = [self.position(*key) for key in self._by_id.get(event.id, ())]
        elif event.stamp == UNTIMED:
            return None
        else:
            first, end = self._ties(time)
            positions = list(range(first, end))
            if end - first > 4 and event.numbers:
                leading = self.pool[self.rows[first:end, OFFSET]]
                positions = (
                    first + np.flatnonzero(np.isnan(leading) | (leading == event.numbers[0]))
                ).tolist()
        for position in positions:
            _, seq, kind, sensor, offset, stamp = self.rows[position].tolist()
            numbers = self.pool[offset : offset + len(event.numbers)]
            if (
                (stamp, kind, sensor, self._ids.get(seq)) == (event.stamp, event.kind, event.sensor, event.id)
                and np.array_equal(numbers, np.array(event.numbers, float), equal_nan=True)
                and _same_change(self._changes.get(seq), event.change)
            ):
                return int(seq)
        return None


def _same_change(a: ModelEvent | None, b: ModelEvent | None) -> bool:
    return a is b if a is None or b is None else (a.model, a.sensors) == (b.model, b.sensors)
