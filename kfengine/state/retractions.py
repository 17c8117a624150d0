"""Events that were taken back, and their retractions, kept so that resends of either are known."""

from bisect import bisect_left, bisect_right
from operator import attrgetter

from kfengine.kernels.common.events import NO_TIME
from kfengine.state.log import EMPTY, Entry, Log

_TIME = attrgetter("time")
_BYTES_EACH = 700


class Retractions:
    """In order of time. A retraction has the time of the event that it removed."""

    def __init__(self, log: Log = EMPTY) -> None:
        self.seqs: set[int] = set()
        self.by_fingerprint: dict[int, int] = {}
        # The hashes of the ids of those that were sent with no time.
        self.untimed_ids: list[int] = []
        self._entries: list[Entry] = []
        if log.length:
            self.add(log)

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def nbytes(self) -> int:
        return _BYTES_EACH * len(self)

    def add(self, log: Log) -> None:
        fingerprints, ids = log.hashes()
        for entry, fingerprint, id in zip(log.entries(), fingerprints.tolist(), ids.tolist(), strict=True):
            self._entries.insert(bisect_right(self._entries, entry.time, key=_TIME), entry)
            self.seqs.add(entry.seq)
            self.by_fingerprint.setdefault(fingerprint, entry.seq)
            if id and entry.event.stamp == NO_TIME:
                self.untimed_ids.append(id)

    def between(self, start: int = NO_TIME, end: int = -NO_TIME) -> Log:
        """Those from time `start` on, and before `end`."""
        first, stop = (bisect_left(self._entries, time, key=_TIME) for time in (start, end))
        return Log.of(self._entries[first:stop]) if first < stop else EMPTY

    def around(self, time: int) -> list[int]:
        """The times of the last one at or before `time`, and of the first one after it, where those exist."""
        index = bisect_right(self._entries, time, key=_TIME)
        return [entry.time for entry in self._entries[max(index - 1, 0) : index + 1]]
