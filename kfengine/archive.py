"""Events that no longer change: those that have left the window, and earlier segments.

They are cut into numbered blocks, always at the same places, so that any two copies of a session agree on
them. A block stays here until a service takes it away to its store.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kfengine.errors import WouldStallError
from kfengine.events import UNTIMED, Entry, Event, EventReader
from kfengine.kernels.common.layout import RESET, STAMP
from kfengine.kernels.jit import Ints
from kfengine.timeline import Block

# An event with no time cannot be looked up by one, so it is recognised among this many of the latest.
REMEMBERED = 65_536
# So is one that would be accepted, if more than this many segments cover its time.
_SEARCHED = 4
_RESETS = 256


class Segment(NamedTuple):
    """Its blocks, and the times that they cover. `span` is how long it ran, were its last stamp wild."""

    number: int
    first_block: int
    end_block: int
    low: int
    high: int
    span: tuple[int, int]


def first_block_until(get: Callable[[int], Block], first: int, end: int, time: int) -> int:
    """The first of these blocks that has an event at or after `time`, or else the last."""
    return first + bisect_left(range(first, end - 1), time, key=lambda number: get(number).last)


class Archive:
    """`fetch` brings back a block that was taken away. With `hurried` set, it raises rather than do that."""

    def __init__(
        self, reader: EventReader, slack: int, segments: list[Segment] | None = None, end: int = 0
    ) -> None:
        self.segments, self.end = segments or [], end
        self.held: dict[int, Block] = {}
        self.fetch: Callable[[int], Block] = self.held.__getitem__
        self.hurried = False
        # The latest resets' seqs outlive `keep`: no reset is ever too late, so a resend would be obeyed.
        self.resets: dict[tuple[int, str | None, str | None], int] = {}
        self._reader, self._slack = reader, slack
        self._fetched: dict[int, Block] = {}
        self._memory: dict[bool, tuple[Ints, Ints, Ints]] = {}

    @property
    def first(self) -> int:
        return self.segments[0].first_block if self.segments else self.end

    @property
    def nbytes(self) -> int:
        blocks = [*self.held.values(), *self._fetched.values()]
        size = sum(block.log.rows.nbytes + block.log.pool.nbytes + block.log.noted_bytes for block in blocks)
        return size + 300 * len(self.segments) + sum(3 * keys.nbytes for keys, _, _ in self._memory.values())

    def get(self, number: int) -> Block:
        block = self.held.get(number) or self._fetched.get(number)
        if block is None:
            if self.hurried:
                raise WouldStallError
            block = self._fetched[number] = self.fetch(number)
            if len(self._fetched) > 2 * _SEARCHED:
                del self._fetched[next(iter(self._fetched))]
        return block

    def add(self, block: Block) -> None:
        log, number = block.log, block.start.segment
        ends = [log.time(max(log.length - k, 0)) for k in (log.length, 2, 1)] if log.length else []
        times = ends + [entry.time for entry in block.retracted] or [block.before or 0]
        span = (ends[0], ends[1]) if ends else (times[0], times[0])
        segment = Segment(number, self.end, self.end + 1, min(times), max(times), span)
        if self.segments and self.segments[-1].number == number:
            was = self.segments.pop()
            span = was.span[0], span[1] if log.length > 1 else block.before or 0
            segment = Segment(number, was.first_block, self.end + 1, was.low, max(was.high, *times), span)
        self.segments.append(segment)
        self.held[self.end] = block
        for timed in self._memory:
            self._memory[timed] = _merged([self._memory[timed], self._keys(self.end, timed)])
        self.end += 1

    def note_reset(self, event: Event, seq: int) -> None:
        if event.stamp != UNTIMED or event.id is not None:
            self.resets[event.stamp, event.id, event.document] = seq
            if len(self.resets) > _RESETS:
                del self.resets[next(iter(self.resets))]

    def drop_before(self, segment: int, time: int) -> None:
        """Forget the blocks that lie wholly before that point."""
        while self.segments:
            oldest = self.segments[0]
            if oldest.number > segment or (
                oldest.number == segment and self.get(oldest.first_block).last >= time
            ):
                return
            if oldest.number == segment and oldest.first_block + 1 == self.end:
                return  # The segment's entry must outlive its blocks, since it knows when that began.
            self.held.pop(oldest.first_block, None)
            self.segments[0] = oldest._replace(first_block=oldest.first_block + 1)
            if oldest.first_block + 1 == oldest.end_block:
                del self.segments[0]

    def find(self, event: Event, thorough: bool) -> int | None:
        """The seq of an event that equals this one in every key."""
        if event.kind == RESET and (seq := self.resets.get((event.stamp, event.id, event.document))):
            return seq
        if not self.segments or (event.stamp == UNTIMED and event.id is None):
            return None
        if event.stamp == UNTIMED:
            return self._recall(event, timed=False)
        low, high = event.stamp - self._slack, event.stamp + self._slack
        covering = [segment for segment in self.segments if segment.low <= high and low <= segment.high]
        if len(covering) > _SEARCHED and not thorough:
            if (seq := self._recall(event, timed=True)) is not None:
                return seq
            covering = covering[-_SEARCHED:]
        for segment in reversed(covering):
            for block in self._around(segment, low, high):
                if (
                    seq := self.match(event, block.log.like(event, self._slack), block.retracted)
                ) is not None:
                    return seq
        return None

    def may_hold(self, event: Event) -> bool:
        """Whether an event with no time may be here, as far as can be told without fetching a block."""
        return bool(self.segments) and (
            False not in self._memory or self._recall(event, timed=False) is not None
        )

    def match(self, event: Event, candidates: Iterator[Entry], retracted: list[Entry]) -> int | None:
        for _, seq, other in (*candidates, *retracted):
            if other[:3] == event[:3] and self._reader.identity(other) == self._reader.identity(event):
                return seq
        return None

    def _around(self, segment: Segment, low: int, high: int) -> Iterator[Block]:
        first, end = segment.first_block, segment.end_block
        # A resent batch asks for one time after another, which spares most of the searches.
        known = (n for n, block in self._fetched.items() if first <= n < end and _holds(block, low))
        start = next(known, None)
        for number in range(first_block_until(self.get, first, end, low) if start is None else start, end):
            yield (block := self.get(number))
            if block.last > high:
                return

    def _keys(self, number: int, timed: bool) -> tuple[Ints, Ints, Ints]:
        """A hash of each of a block's events, its seq, and the block's number."""
        block = self.get(number)
        log = block.log
        positions = np.flatnonzero((log.rows[: log.length, STAMP] != UNTIMED) == timed).tolist()
        entries = [*map(log.entry, positions), *block.retracted]
        keys = np.array([hash(repr(self._reader.identity(entry.event))) for entry in entries], np.int64)
        return keys, np.array([entry.seq for entry in entries], np.int64), np.full(len(entries), number)

    def _recall(self, event: Event, timed: bool) -> int | None:
        if timed not in self._memory:
            if self.hurried:
                raise WouldStallError
            pieces, count, number = [], 0, self.end
            while count < REMEMBERED and number > self.first:
                number -= 1
                count += self.get(number).log.length + 1
                pieces.append(self._keys(number, timed))
            self._memory[timed] = _merged(pieces)
        (keys, seqs, _), key = self._memory[timed], hash(repr(self._reader.identity(event)))
        at = int(keys.searchsorted(key))
        return int(seqs[at]) if at < len(keys) and keys[at] == key else None


def _holds(block: Block, time: int) -> bool:
    return block.before is not None and block.before < time <= block.last


def _merged(pieces: list[tuple[Ints, Ints, Ints]]) -> tuple[Ints, Ints, Ints]:
    """The latest REMEMBERED of them, sorted by hash."""
    keys, seqs, blocks = (np.concatenate(column) for column in zip(*pieces, strict=True))
    if len(keys) > REMEMBERED:
        recent = blocks >= np.partition(blocks, -REMEMBERED)[-REMEMBERED]
        keys, seqs, blocks = keys[recent], seqs[recent], blocks[recent]
    order = keys.argsort(kind="stable")
    return keys[order], seqs[order], blocks[order]
