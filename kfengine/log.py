"""Accepted events, in time order with ties by arrival, as arrays that the kernels read."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import lru_cache
from struct import Struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfengine.events import UNTIMED, Entry, Event
from kfengine.kernels.common.layout import GEODETIC, KIND, OFFSET, SENSOR, SEQ, STAMP, TIME
from kfengine.kernels.jit import Floats, Ints

_ROW = Struct(f"{STAMP + 1}q")
_NO_NOTE = None, None
Notes = dict[int, tuple[str | None, str | None]]


@lru_cache(4096)
def _packer(count: int, kind: str) -> Callable[..., None]:
    return Struct(f"{count}{kind}").pack_into


def grown(array: NDArray[Any], length: int) -> NDArray[Any]:
    """A copy with room for at least `length` rows."""
    larger = np.empty((max(length, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


class EventLog:
    """A row for each event, its numbers in a pool in the same order, and by seq any id and document.

    Events that follow the newest can be staged, which shows them to the kernels, and kept once they have
    worked. `moved` is set when the arrays are replaced by larger ones.
    """

    def __init__(
        self, rows: Ints | None = None, pool: Floats | None = None, notes: Notes | None = None
    ) -> None:
        self.length, self.used = (0, 0) if rows is None or pool is None else (len(rows), len(pool))
        self.rows: Ints = np.empty((30, STAMP + 1), np.int64) if rows is None or not len(rows) else rows
        self.pool: Floats = np.empty(128) if pool is None else np.append(pool, 0.0)
        self.notes: Notes = notes or {}
        self.noted_bytes = sum(_weight(*note) for note in self.notes.values())
        self.moved = False
        self._by_id: dict[str, list[tuple[int, int]]] | None = None
        self._reserve(0, 0)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not isinstance(value, memoryview)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reserve(0, 0)

    def time(self, position: int) -> int:
        return self._times[position]

    def count_until(self, time: int) -> int:
        """How many events are at or before `time`."""
        return bisect_right(self._times, time, 0, self.length)

    def position(self, time: int, seq: int) -> int:
        """How many events come before one with this time and seq."""
        first, end = self.count_until(time - 1), self.count_until(time)
        return first + int(self.rows[first:end, SEQ].searchsorted(seq))

    def position_of(self, seq: int) -> int | None:
        found = np.flatnonzero(self.rows[: self.length, SEQ] == seq)
        return int(found[0]) if len(found) else None

    def _offset(self, position: int) -> int:
        return self._row_bytes[position, OFFSET] if position < self.length else self.used

    def entry(self, position: int) -> Entry:
        time, seq, kind, sensor, offset, stamp = self.rows[position].tolist()
        numbers = self.pool[offset : self._offset(position + 1)].tolist()
        return Entry(time, seq, Event(stamp, kind, sensor, numbers, *self.notes.get(seq, _NO_NOTE)))

    def _reserve(self, events: int, numbers: int) -> None:
        if growing := self.length + events > len(self.rows):
            self.rows, self.moved = grown(self.rows, self.length + events), True
        # Each move costs a new cursor, so a pool that would fill before the new rows do moves with them.
        if self.used + numbers >= len(self.pool) or (growing and 2 * self.used >= len(self.pool)):
            self.pool, self.moved = grown(self.pool, self.used + numbers + 1), True
        # Packing into the arrays' memory is several times quicker than NumPy's assignment of a few numbers.
        self._row_bytes, self._pool_bytes = self.rows.data, self.pool.data
        self._times = self.rows[:, TIME].data

    def insert(self, position: int, entry: Entry) -> None:
        time, seq, event = entry
        size, length, used, offset = len(event.numbers), self.length, self.used, self._offset(position)
        if length == len(self.rows) or used + size >= len(self.pool):
            self._reserve(1, size)
        if position < length:
            self.rows[position + 1 : length + 1] = self.rows[position:length]
            self.rows[position + 1 : length + 1, OFFSET] += size
            self.pool[offset + size : used + size] = self.pool[offset:used]
        row = time, seq, event.kind, event.sensor, offset, event.stamp
        _ROW.pack_into(self._row_bytes, _ROW.size * position, *row)
        _packer(size, "d")(self._pool_bytes, 8 * offset, *event.numbers)
        self.length, self.used = length + 1, used + size
        if event.id is not None or event.document is not None:
            self.note(time, seq, event.id, event.document)

    def remove(self, start: int, stop: int) -> None:
        first, end = self._offset(start), self._offset(stop)
        for time, seq in self.rows[start:stop, : SEQ + 1].tolist() if self.notes else ():
            id, document = self.notes.pop(seq, _NO_NOTE)
            self.noted_bytes -= _weight(id, document)
            if id is not None and self._by_id is not None:
                self._by_id[id].remove((time, seq))
                if not self._by_id[id]:
                    del self._by_id[id]
        length, used = self.length - (stop - start), self.used - (end - first)
        self.rows[start:length] = self.rows[stop : self.length]
        self.rows[start:length, OFFSET] -= end - first
        self.pool[first:used] = self.pool[end : self.used]
        self.length, self.used = length, used

    def shrink(self) -> None:
        """Give back the room that a large batch left behind."""
        if len(self.rows) > 8 * self.length + 8192 or len(self.pool) > 8 * self.used + 65536:
            self.rows, self.pool = (
                self.rows[: 2 * self.length + 1].copy(),
                self.pool[: 2 * self.used + 1].copy(),
            )
            self.moved = True
            self._reserve(0, 0)

    def copy(self, start: int, stop: int) -> "EventLog":
        rows, first = self.rows[start:stop].copy(), self._offset(start)
        rows[:, OFFSET] -= first
        seqs = rows[:, SEQ].tolist() if self.notes else ()
        notes = {seq: self.notes[seq] for seq in seqs if seq in self.notes}
        return EventLog(rows, self.pool[first : self._offset(stop)], notes)

    def stage(self, fields: list[int], numbers: list[float]) -> None:
        """Stage whole rows, one after another in `fields`, and their numbers."""
        count = len(fields) // (STAMP + 1)
        if self.length + count > len(self.rows) or self.used + len(numbers) >= len(self.pool):
            self._reserve(count, len(numbers))
        _packer(len(fields), "q")(self._row_bytes, _ROW.size * self.length, *fields)
        _packer(len(numbers), "d")(self._pool_bytes, 8 * self.used, *numbers)

    def stage_arrays(self, count: int, numbers: Floats) -> Ints:
        """Stage these numbers, and return the rows for the caller to fill."""
        self._reserve(count, len(numbers))
        self.pool[self.used : self.used + len(numbers)] = numbers
        return self.rows[self.length : self.length + count]

    def keep(self, count: int, staged: int, numbers: int) -> None:
        """Keep the first `count` of `staged` events, which have so many numbers in all."""
        self.length += count
        self.used = self.used + numbers if count == staged else self._row_bytes[self.length, OFFSET]

    def note(self, time: int, seq: int, id: str | None, document: str | None) -> None:
        self.notes[seq] = id, document
        self.noted_bytes += _weight(id, document)
        if id is not None and self._by_id is not None:
            self._by_id.setdefault(id, []).append((time, seq))

    @property
    def by_id(self) -> dict[str, list[tuple[int, int]]]:
        """The times and seqs of the events with each id, in order of arrival."""
        if self._by_id is None:
            found: dict[str, list[tuple[int, int]]] = {}
            for seq, time in sorted(self.rows[: self.length, [SEQ, TIME]].tolist()) if self.notes else ():
                if (id := self.notes.get(seq, _NO_NOTE)[0]) is not None:
                    found.setdefault(id, []).append((time, seq))
            self._by_id = found
        return self._by_id

    def like(self, event: Event, slack: int) -> Iterator[Entry]:
        """Entries that may equal this event. Snapping moves a time by at most `slack`."""
        end = self.count_until(event.stamp + slack)
        if event.id is not None:
            positions = [self.position(*key) for key in self.by_id.get(event.id, ())]
        elif event.stamp == UNTIMED or end == 0 or self.time(end - 1) < event.stamp - slack:
            return
        else:
            first = self.count_until(event.stamp - slack - 1)
            positions = list(range(first, end))
            if end - first > 4:
                rows = self.rows[first:end]
                alike = (rows[:, KIND] == event.kind) & (rows[:, SENSOR] == event.sensor)
                if event.numbers:
                    at = len(event.numbers) - 1 if event.kind & GEODETIC else 0
                    number = self.pool[np.minimum(rows[:, OFFSET] + at, self.used)]
                    alike &= np.isnan(number) | (number == event.numbers[at])
                positions = (first + np.flatnonzero(alike)).tolist()
        yield from map(self.entry, positions)


def _weight(id: str | None, document: str | None) -> int:
    """About the memory that a note takes. A model event's is held again by its era."""
    return (0 if id is None else 400 + len(id)) + (0 if document is None else 400 + 2 * len(document))
