"""Changes to a window other than an event after the newest. One that fails leaves the window as it was."""

from itertools import pairwise

import numpy as np
import orjson

from kfengine.errors import Error, InvalidError, TooLateError
from kfengine.geodesy import Point
from kfengine.kernels.common.events import MODEL, NO_TIME, RESET, RETRACT
from kfengine.kernels.intake import changes
from kfengine.kernels.intake import row as rows
from kfengine.kernels.intake.replay import NEVER
from kfengine.kernels.jit import Floats
from kfengine.limits import NO_LIMITS, Limits
from kfengine.spec.blueprint import Start
from kfengine.spec.prior import check_start, prior
from kfengine.spec.system import check_change
from kfengine.state import resends
from kfengine.state.blocks import Era, era_index, eras_of
from kfengine.state.log import Entry, Log
from kfengine.state.propagation import predicted
from kfengine.state.rows import Room
from kfengine.state.window import NO_OUTPUT, Window


def insert(window: Window, source: Log, index: int, position: int, output: Floats, rejoin: int) -> None:
    """Put a late event or a model event in its place, and replay until the states `rejoin` the old ones."""
    is_model = source.events["kind"][index] == MODEL
    _put(window, source, index, position, window.limits)
    try:
        if is_model:
            eras = window.past.eras
            for era in eras[era_index(eras, position) + 1 :]:
                check_change(window.system, era.system)
                check_start(era.system, window.start.time is not None, window.start.informed)
        window.replay(position, output, window.limits.work, NEVER if is_model else rejoin)
    except Error:
        _take_out(window, position)
        window.replay(position)
        raise


def _put(window: Window, source: Log, index: int, position: int, limits: Limits = NO_LIMITS) -> None:
    rows.insert(window.row, position, source.events, source.pool, index)
    _move_eras(window, position, source.events["kind"][index] == MODEL, 1, limits)


def _take_out(window: Window, position: int) -> None:
    is_model = window.row.events["kind"][position] == MODEL
    rows.remove(window.row, position)
    _move_eras(window, position, is_model, -1, NO_LIMITS)


def _move_eras(window: Window, position: int, is_model: bool, by: int, limits: Limits) -> None:
    if is_model:
        window.past.eras = eras_of(window.log, window.past.eras, position, limits)
    elif not window.is_plain:
        eras = window.past.eras
        for at in range(era_index(eras, position) + 1, len(eras)):
            eras[at] = eras[at]._replace(position=eras[at].position + by)


def open_segment(window: Window, reset: Entry) -> None:
    """Archive the segment, and empty the row for the one that a reset opens."""
    keys, system, past = orjson.loads(reset.event.document or ""), window.system, window.past
    check_start(system, True, "state" in keys, "state")
    state = prior(system, keys.get("state"), keys.get("covariance"), "")
    # A prior that is too large for the kernels is refused here, before anything has changed.
    predicted(system, state.copy(), reset.time, reset.time, reset.time, 0)
    window.archive_events(window.row.length, closing=True)
    start = Start(window.start.segment + 1, reset.time, "state" in keys)
    window.begin_segment(start, reset.time, state, Point(**keys["origin"]) if "origin" in keys else None)
    past.eras = [Era(0, system.setup)]
    past.archive.note_reset(reset.event, reset.seq)


def position_to_retract(window: Window, retraction: Entry) -> int:
    seq = orjson.loads(retraction.event.document or "")["seq"]
    position = window.log.position_of(seq)
    if seq > window.seq:
        raise InvalidError(f"seq {seq} has not been stored; the latest is {window.seq}.", "seq")
    if seq in window.past.retracted.seqs:
        raise InvalidError(
            f"seq {seq} is a retraction, or was retracted already. Nothing is left to do.", "seq"
        )
    if position is None or position < window.first_in_window:
        raise TooLateError(f"seq {seq} has left the rewind window. A reset starts afresh instead.", "seq")
    if window.row.events["kind"][position] == RESET:
        raise InvalidError(f"seq {seq} is a reset, and nothing rewinds across one. Reset again.", "seq")
    return position


def retract(window: Window, retraction: Entry, position: int, replaying: bool = True) -> None:
    """Take out the event there, and remember both it and its retraction."""
    row, settled, entry = window.row, window.first_in_window, window.log.entry(position)
    _take_out(window, position)
    if replaying:
        try:
            window.replay(position, NO_OUTPUT, window.limits.work)
        except Error:
            _put(window, Log.of([entry]), 0, position)
            window.replay(position)
            raise
    window.past.retracted.add(Log.of([entry, retraction._replace(time=entry.time)]))
    row.settled = settled
    if row.before == NO_TIME and not row.length:
        row.anchor = NO_TIME


def reserve(window: Window, count: int, words: int) -> None:
    """Make room for so many more events and doubles, whatever the window's share."""
    row, room = window.row, Room.of(window.row)
    if row.length + count > room.events or row.used + words >= room.words:
        # Sizes in steps of a quarter or less share their layouts, and leave room for what follows.
        events, words = (_rounded(size) for size in (row.length + count + 1, row.used + words + 1))
        window.resize(room._replace(events=max(events, room.events), words=max(words, room.words)))


def _rounded(size: int) -> int:
    step = 1 << max(size.bit_length() - 3, 0)
    return -(-size // step) * step


def absorb(window: Window, accepted: Log, stale: int) -> None:
    """Take in events that were accepted before, in their order of arrival. Replay once, from `stale` at latest."""
    events, pool = accepted
    reserve(window, len(events), int(events["size"].sum() + ((events["id_bytes"] + 7) // 8).sum()))
    row = window.row
    breaks = np.flatnonzero(events["kind"] & (RESET | RETRACT)).tolist()
    for start, stop in pairwise(sorted({0, *breaks, len(events)})):
        kind = events["kind"][start]
        if kind == RESET:
            window.replay(stale)
            open_segment(window, accepted.entry(start))
            stale = 0
        elif kind == RETRACT:
            retraction = accepted.entry(start)
            position = position_to_retract(window, retraction)
            retract(window, retraction, position, replaying=False)
            row.seq += 1
            stale = min(stale, position)
            start += 1
        lowest = changes.absorb(row, events[start:stop], pool)
        window.past.eras = eras_of(window.log, window.past.eras, lowest)
        stale = min(stale, lowest)
    window.replay(stale)
    row.newest = window.log.time(-1) if row.length else row.before
    resends.renew_ids(window)
    window.cut_blocks()
    resends.renew_clear_stamps(window)
