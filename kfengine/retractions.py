"""Events that were taken back, and their retractions, kept so that resends of either are known."""

from bisect import bisect_right, insort
from collections.abc import Iterable, Iterator

from kfengine.events import Entry, Event


class Retractions:
    """In order of time. A retraction has the time of the event that it removed."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self.seqs: set[int] = set()
        self._entries: list[Entry] = []
        self._by_key: dict[tuple[int, str | None], list[Entry]] = {}
        for entry in entries:
            self.add(entry)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries)

    def add(self, entry: Entry) -> None:
        insort(self._entries, entry, key=lambda each: each.time)
        self.seqs.add(entry.seq)
        self._by_key.setdefault((entry.event.stamp, entry.event.id), []).append(entry)

    def like(self, event: Event) -> list[Entry]:
        return self._by_key.get((event.stamp, event.id), [])

    def next_after(self, time: int) -> int | None:
        index = bisect_right(self._entries, time, key=lambda each: each.time)
        return self._entries[index].time if index < len(self._entries) else None
