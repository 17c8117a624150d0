"""The stored format, set out in docs/storage.md. A piece is a CRC-32, a letter for its kind, and a body."""

import math
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import orjson

from kfengine.archive import Archive, Segment
from kfengine.blueprint import Blueprint, blueprint_from_text, is_built
from kfengine.events import Entry, Event
from kfengine.geodesy import Point
from kfengine.kernels.common.layout import KIND, OFFSET, SENSOR, SEQ, STAMP, TIME
from kfengine.ledger import QUICK_SECONDS, Ledger
from kfengine.limits import NO_LIMITS, Limits
from kfengine.log import EventLog
from kfengine.timeline import Block, Start

from .errors import DamagedError

SNAPSHOT, EVENTS, BLOCK, TEMPLATE = b"S", b"E", b"B", b"T"
_ROW = np.dtype(
    [("time", "<i8"), ("stamp", "<i8"), ("seq", "<i8"), ("kind", "<u2"), ("sensor", "<u2"), ("offset", "<u4")]
)
_COLUMNS = {"time": TIME, "stamp": STAMP, "seq": SEQ, "kind": KIND, "sensor": SENSOR, "offset": OFFSET}


class Summary(NamedTuple):
    """A session just after a record. `arrived` is when its newest time was reached, in seconds since 1970."""

    seq: int
    newest: int | None
    segment: int
    origin: list[float | None] | None
    refused_jump: int | None
    arrived: float


def summary_of(ledger: Ledger, arrived: float) -> tuple[Any, ...]:
    """A `Summary`'s fields."""
    timeline = ledger.timeline
    origin = timeline.origin and list(timeline.origin)
    return ledger.seq, timeline.newest, timeline.start.segment, origin, ledger.admission.refused_jump, arrived


def seal(kind: bytes, body: bytes) -> bytes:
    return zlib.crc32(kind + body).to_bytes(4, "little") + kind + body


def unseal(data: bytes, kind: bytes) -> bytes:
    if data[4:5] != kind or zlib.crc32(data[4:]) != int.from_bytes(data[:4], "little"):
        raise DamagedError("Part of what is stored here is damaged. Restore a backup, or delete it.")
    return data[5:]


def is_snapshot(record: bytes) -> bool:
    return record[4:5] == SNAPSHOT


def _headed(header: Any, rest: bytes) -> bytes:
    """Compact JSON holds no line break."""
    return orjson.dumps(header) + b"\n" + rest


def _split(body: bytes) -> tuple[Any, bytes]:
    header, _, rest = body.partition(b"\n")
    return orjson.loads(header), rest


def _event(
    stamp: int, kind: int, sensor: int, numbers: list[Any], id: str | None, document: str | None
) -> Event:
    return Event(
        stamp,
        kind,
        sensor,
        [math.nan if x is None else x for x in numbers] if None in numbers else numbers,
        id,
        document,
    )


def _block_body(blueprint: Blueprint, block: Block) -> bytes:
    log, state = block.log, block.state
    rows = np.empty(log.length, _ROW)
    for name, column in _COLUMNS.items():
        rows[name] = log.rows[: log.length, column]
    header = {
        "start": list(block.start),
        "before": block.before,
        "setup": None if block.setup == blueprint.setup else block.setup,
        "origin": block.origin and list(block.origin),
        "sizes": [len(state), log.length],
        "notes": [[seq, *note] for seq, note in log.notes.items()],
        "retracted": [[time, seq, *event] for time, seq, event in block.retracted],
    }
    return _headed(
        header, state.astype("<f8").tobytes() + rows.tobytes() + log.pool[: log.used].astype("<f8").tobytes()
    )


def _block_from(blueprint: Blueprint, body: bytes) -> Block:
    header, rest = _split(body)
    size, count = header["sizes"]
    stored, rows = np.frombuffer(rest, _ROW, count, 8 * size), np.empty((count, len(_COLUMNS)), np.int64)
    for name, column in _COLUMNS.items():
        rows[:, column] = stored[name]
    pool = np.frombuffer(rest, "<f8", offset=8 * size + stored.nbytes)
    return Block(
        Start(*header["start"]),
        header["before"],
        header["setup"] or blueprint.setup,
        header["origin"] and Point(*header["origin"]),
        np.frombuffer(rest, "<f8", size).copy(),
        EventLog(rows, pool, {seq: (id, document) for seq, id, document in header["notes"]}),
        [Entry(time, seq, _event(*fields)) for time, seq, *fields in header["retracted"]],
    )


def encode_block(blueprint: Blueprint, block: Block) -> bytes:
    return seal(BLOCK, _block_body(blueprint, block))


def decode_block(blueprint: Blueprint, data: bytes) -> Block:
    return _block_from(blueprint, unseal(data, BLOCK))


def encode_events(ledger: Ledger, arrived: float) -> bytes:
    """The journal, whose NaNs become nulls."""
    return seal(EVENTS, orjson.dumps((summary_of(ledger, arrived), ledger.journal)))


def encode_snapshot(ledger: Ledger, uid: str, arrived: float) -> bytes:
    """All but the archive's blocks. `uid` tells the session from others that have had its id."""
    timeline, admission, archive = ledger.timeline, ledger.admission, ledger.archive
    header = {
        "uid": uid,
        "spec": ledger.blueprint.text,
        "summary": summary_of(ledger, arrived),
        "anchor": admission.anchor,
        "settled": admission.window(timeline),
        "segments": [list(segment) for segment in archive.segments],
        "resets": [[*key, seq] for key, seq in archive.resets.items()],
        "blocks": [archive.first, archive.end],
    }
    block = timeline.block(0, timeline.log.length, list(timeline.retracted))
    return seal(SNAPSHOT, _headed(header, _block_body(ledger.blueprint, block)))


def block_name(uid: str, number: int) -> str:
    return f"{uid}-{number}"


class Saved:
    """A session's records, which begin with a snapshot."""

    def __init__(self, records: list[bytes]) -> None:
        self._header, self._window = _split(unseal(records[0], SNAPSHOT))
        self._later = records[1:]
        self.uid: str = self._header["uid"]
        self.spec: str = self._header["spec"]
        self.blocks = range(*self._header["blocks"])
        last = orjson.loads(unseal(records[-1], EVENTS))[0] if self._later else self._header["summary"]
        self.summary = Summary(*last)
        self.unsnapshotted: int = self.summary.seq - self._header["summary"][0]

    def blueprint(self, limits: Limits) -> Blueprint:
        return blueprint_from_text(self.spec, limits if is_built(self.spec, limits) else NO_LIMITS)

    def is_quick(self, limits: Limits) -> bool:
        """Whether `restore` needs no thread."""
        if (
            not (is_built(self.spec, limits) or is_built(self.spec, NO_LIMITS))
            or b'"setup":null' not in self._window
        ):
            return False
        return is_quick(self.blueprint(limits), [self._window, *self._later])

    def restore(self, limits: Limits) -> Ledger:
        header, blueprint = self._header, self.blueprint(limits)
        ledger = Ledger(blueprint, limits, _block_from(blueprint, self._window))
        segments = [Segment._make([*fields, tuple(span)]) for *fields, span in header["segments"]]
        ledger.archive = Archive(blueprint.reader, blueprint.slack, segments, self.blocks.stop)
        ledger.archive.resets = {(stamp, id, keys): seq for stamp, id, keys, seq in header["resets"]}
        ledger.admission.anchor, ledger.admission.settled = header["anchor"], header["settled"]
        ledger.seq, ledger.journal = header["summary"][0], []
        absorb(ledger, self._later, stale=0)
        ledger.admission.refused_jump = self.summary.refused_jump
        return ledger


def is_quick(blueprint: Blueprint, pieces: list[bytes]) -> bool:
    """Whether these bytes hold so few events, and no model event, that replaying them is quick."""
    events = sum(map(len, pieces)) / _ROW.itemsize
    seconds = events * (blueprint.system.event_seconds + 2e-6)
    return seconds < QUICK_SECONDS and not any(
        b'\\"model\\"' in piece or b'\\"sensors\\"' in piece for piece in pieces
    )


def absorb(ledger: Ledger, records: Iterable[bytes], stale: int) -> Summary | None:
    """Add the events of these records, replaying from `stale` at the latest. Returns the last's summary."""
    entries, summary = [], None
    for record in records:
        fields, journal = orjson.loads(unseal(record, EVENTS))
        entries += [(time, _event(*event)) for time, *event in journal]
        summary = Summary(*fields)
        if ledger.seq + len(entries) != summary.seq:
            raise DamagedError("Some of this session's records are missing. Restore a backup, or delete it.")
    ledger.absorb(entries, stale)
    ledger.journal = []
    if summary is not None:
        ledger.admission.refused_jump = summary.refused_jump
    return summary
