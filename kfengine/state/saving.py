"""Windows and blocks as bytes to store, and back. docs/storage.md sets the format out.

Each body is a line of JSON, and then arrays. The store adds checksums, and says which kind a body is.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import orjson

from kfengine.geodesy import Point
from kfengine.kernels.common.events import EVENT, GEODETIC, MODEL, RESET
from kfengine.kernels.intake.changes import HEAD, read_changes
from kfengine.limits import Limits
from kfengine.spec.blueprint import Blueprint, Start
from kfengine.spec.setup import Setup
from kfengine.spec.system import System
from kfengine.state import edits
from kfengine.state.archive import Archive, Segment
from kfengine.state.blocks import Block, Era, eras_of
from kfengine.state.log import EMPTY, Log
from kfengine.state.retractions import Retractions
from kfengine.state.window import Window, optional, required

_DOUBLE: np.dtype[Any] = np.dtype("<f8")


class Summary(NamedTuple):
    """A filter at a glance. `arrived` is when its newest time was reached, in seconds since 1970."""

    seq: int
    newest: int | None
    segment: int
    origin: Point | None
    refused_jump: int | None
    arrived: float

    @classmethod
    def of(cls, window: Window) -> "Summary":
        row = window.row
        jump = optional(row.refused_jump)
        return cls(row.seq, optional(row.newest), window.start.segment, window.origin, jump, row.arrived)


class Changes(NamedTuple):
    """Events that were accepted since a snapshot, in order of arrival, and how they left the filter."""

    accepted: Log
    newest: int | None
    refused_jump: int | None
    arrived: float

    @classmethod
    def from_bytes(cls, data: bytes) -> "Changes":
        """`data` is what `Batch.changes` gave, or several of those joined. ValueError if it is not."""
        events = np.empty(len(data) // EVENT.itemsize, EVENT)
        count, last = read_changes(data, events)
        if count < 0 or not data:
            raise ValueError("The changes are cut short.")
        newest, jump, arrived, _, _ = np.frombuffer(data, HEAD, 1, last).item()
        return cls(Log(events[:count], np.frombuffer(data)), optional(newest), optional(jump), arrived)

    def then(self, later: "Changes") -> "Changes":
        events = np.concatenate([self.accepted.events, later.accepted.events])
        events["offset"][self.accepted.length :] += len(self.accepted.pool)
        return later._replace(accepted=Log(events, np.concatenate([self.accepted.pool, later.accepted.pool])))

    def seconds(self, system: System) -> float:
        """About how long filtering them takes. Building another model may take any time."""
        has_model = (self.accepted.events["kind"] == MODEL).any()
        return math.inf if has_model else (self.accepted.length + 1) * system.event_seconds

    def follow(self, seq: int) -> bool:
        """Whether they are just the events that come after that one."""
        seqs = self.accepted.events["seq"]
        return bool((seqs == np.arange(seq + 1, seq + 1 + len(seqs))).all())

    def summary(self, before: Summary, blueprint: Blueprint) -> Summary:
        """The summary after them, found without filtering."""
        accepted, origin, kinds = self.accepted, before.origin, self.accepted.events["kind"]
        resets = np.flatnonzero(kinds == RESET).tolist()
        for index in np.flatnonzero(kinds & GEODETIC).tolist() if origin is None else ():
            event = accepted.entry(index).event
            if origin := Point.of(event.numbers[-blueprint.sizes[event.sensor] :]):
                break
        for index in resets:
            if given := orjson.loads(accepted.entry(index).event.document or "").get("origin"):
                origin = Point(**given)
        seq, segment = before.seq + accepted.length, before.segment + len(resets)
        return Summary(seq, self.newest, segment, origin, self.refused_jump, self.arrived)

    def apply(self, window: Window, stale: int | None = None) -> None:
        """To a whole window that they follow."""
        edits.absorb(window, self.accepted, window.row.length if stale is None else stale)
        window.row.refused_jump = required(self.refused_jump)
        window.row.arrived = self.arrived


def headed(header: Any, *parts: Any) -> bytes:
    """Compact JSON holds no line break."""
    return b"".join([orjson.dumps(header, tuple), b"\n", *parts])


def split(body: bytes) -> tuple[Any, bytes]:
    header, _, rest = body.partition(b"\n")
    return orjson.loads(header), rest


def block_to_bytes(blueprint: Blueprint, block: Block) -> bytes:
    arrays = block.state, *block.log, *block.retracted
    header = {
        "start": block.start,
        "before": block.before,
        "setup": None if block.setup == blueprint.setup else block.setup.document(),
        "origin": block.origin,
        "sizes": [len(array) for array in arrays],
    }
    return headed(header, *(array.tobytes() for array in arrays))


def block_from_bytes(blueprint: Blueprint, body: bytes) -> Block:
    header, rest = split(body)
    arrays, at = [], 0
    for dtype, count in zip((_DOUBLE, EVENT, _DOUBLE, EVENT, _DOUBLE), header["sizes"], strict=True):
        arrays.append(np.frombuffer(rest, dtype, count, at))
        at += arrays[-1].nbytes
    setup = Setup.of(header["setup"]) if header["setup"] else blueprint.setup
    origin = header["origin"] and Point(*header["origin"])
    return Block(
        Start(*header["start"]),
        header["before"],
        setup,
        origin,
        arrays[0],
        Log(*arrays[1:3]),
        Log(*arrays[3:]),
    )


def snapshot(window: Window, uid: str) -> bytes:
    """All of a whole window but its archive's blocks. `uid` is the owner's name for this filter."""
    blueprint, row = window.blueprint, window.row
    archive = _NO_ARCHIVE if window.is_plain else window.past.archive
    header = {
        "uid": uid,
        "spec": blueprint.text,
        "summary": (summary := Summary.of(window)),
        "anchor": optional(row.anchor),
        "settled": window.first_in_window,
        "segments": archive.segments,
        "resets": [[*key, seq] for key, seq in archive.resets.items()],
        "blocks": [archive.first, archive.end],
    }
    setup, retracted = blueprint.setup, EMPTY
    if not window.is_plain:
        setup, retracted = window.past.eras[0].setup, window.past.retracted.between()
    block = Block(
        window.start, optional(row.before), setup, summary.origin, row.marks[0], window.log, retracted
    )
    return headed(header, block_to_bytes(blueprint, block))


_NO_ARCHIVE = Archive()


class Snapshot:
    """A snapshot's header, and the body of the block that holds its window."""

    def __init__(self, body: bytes) -> None:
        self._header, self.block = split(body)
        self.uid: str = self._header["uid"]
        self.spec: str = self._header["spec"]
        self.blocks = range(*self._header["blocks"])
        summary = Summary(*self._header["summary"])
        self.summary = summary._replace(origin=summary.origin and Point(*summary.origin))

    def restore(
        self,
        blueprint: Blueprint,
        limits: Limits,
        block: Block,
        later: Changes | None,
        fetch: Callable[[int], Block],
    ) -> Window:
        header, summary, window = self._header, self.summary, Window(blueprint, limits)
        later = later or Changes(EMPTY, summary.newest, summary.refused_jump, summary.arrived)
        window.begin_segment(block.start, block.before, block.state, block.origin)
        edits.reserve(window, block.log.length + later.accepted.length, len(block.log.pool))
        row, past = window.row, window.past
        row.events[: block.log.length] = block.log.events
        row.pool[: len(block.log.pool)] = block.log.pool
        row.length = block.log.length
        row.used = len(block.log.pool)
        row.seq = summary.seq
        row.anchor = required(header["anchor"])
        row.settled = header["settled"]
        past.eras = eras_of(block.log, [Era(0, block.setup)], 0)
        past.retracted = Retractions(block.retracted)
        segments = [Segment._make([*fields, tuple(span)]) for *fields, span in header["segments"]]
        past.archive = Archive(segments, self.blocks.stop)
        past.archive.resets = {(stamp, id, keys): seq for stamp, id, keys, seq in header["resets"]}
        past.archive.fetch = fetch
        later.apply(window, stale=0)
        return window
