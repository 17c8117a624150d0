"""Events that simply follow the newest, and so can share one kernel call."""

from collections.abc import Sequence
from itertools import chain, pairwise, repeat, starmap
from operator import itemgetter, lt
from time import perf_counter
from typing import Any

import numpy as np

from kfengine.answers import Accepted, Answer, Form, Sheet, answer_rows
from kfengine.blueprint import Blueprint
from kfengine.clock import all_to_nanoseconds
from kfengine.errors import Error
from kfengine.events import UNTIMED, Event
from kfengine.kernels.common.layout import (
    GEODETIC,
    KIND,
    MEASUREMENT,
    MODEL,
    OFFSET,
    RESET,
    RETRACT,
    SENSOR,
    SEQ,
    STAMP,
    TIME,
)
from kfengine.kernels.jit import Floats
from kfengine.ledger import Ledger
from kfengine.propagation import row_width

_SPECIAL = MODEL | RESET | RETRACT
# Fewer events than this are quicker one by one than as arrays.
FEWEST_ALIKE = 32


def _apply_staged(ledger: Ledger, entries: list[Accepted], numbers: int, out: Floats) -> Error | None:
    """Run the staged events, which have so many numbers in all. `entries` is cut short at one that fails."""
    timeline, staged, ledger.admission.refused_jump = ledger.timeline, len(entries), None
    count, failure = timeline.run_staged(staged, out)
    timeline.log.keep(count, staged, numbers)
    del entries[count:]
    ledger.seq += count
    if ledger.journal is not None:
        ledger.journal += entries
    return failure


def _answer_staged(ledger: Ledger, entries: list[Accepted], numbers: int, sheet: Sheet) -> Error | None:
    first, out = ledger.seq + 1, np.empty((len(entries), ledger.timeline.width))
    failure = _apply_staged(ledger, entries, numbers, out.ravel())
    if entries:
        sheet.add_run(out if failure is None else out[: len(entries)], first, entries, ledger.timeline.origin)
    return failure


def run_alike(ledger: Ledger, events: Sequence[Any], sheet: Sheet) -> bool:
    """Answer the events as arrays, if each is just a later time and all of the only sensor's values.

    Returns whether it answered any. Whatever it leaves, `run_in_order` can take or explain.
    """
    blueprint, newest, log, count = ledger.blueprint, ledger.timeline.newest, ledger.timeline.log, len(events)
    size = blueprint.reader.only
    if size is None or newest is None or blueprint.grid is not None:
        return False
    try:
        # Frequent late events are the usual reason to give up, so those are looked for first.
        if not all(starmap(lt, pairwise(map(itemgetter("time"), events[:FEWEST_ALIKE])))):
            return False
        stamps, values = list(map(itemgetter("time"), events)), list(map(itemgetter("value"), events))
    except (KeyError, TypeError, IndexError, ValueError):
        return False
    if (
        set(map(type, events)) != {dict}
        or sum(map(len, events)) != 2 * count
        or not set(map(type, stamps)) <= {float, int}
    ):
        return False
    if set(map(type, values)) != {list}:
        values = [[value] for value in values]
    flat = list(chain.from_iterable(values))
    if set(map(len, values)) != {size} or set(map(type, flat)) != {float}:
        return False
    numbers, given = np.fromiter(flat, float, len(flat)), np.array(stamps)
    # NumPy would round a large integer that stands beside a float.
    exact = given.dtype.kind == "i" or (given.dtype.kind == "f" and np.abs(given).max() < 2**49)
    times = all_to_nanoseconds(given, blueprint.unit) if exact and np.isfinite(numbers).all() else None
    if times is None or not (
        newest < int(times[0]) <= newest + blueprint.usual_gap and int(times[-1]) < ledger.ceiling
    ):
        return False
    if not (times[1:] > times[:-1]).all() or np.diff(times).view(np.uint64).max() > blueprint.usual_gap:
        return False
    rows, first, nanoseconds = log.stage_arrays(count, numbers), ledger.seq + 1, times.tolist()
    rows[:, TIME], rows[:, STAMP], rows[:, KIND], rows[:, SENSOR] = times, times, MEASUREMENT, 0
    rows[:, SEQ], rows[:, OFFSET] = (
        np.arange(first, first + count),
        np.arange(log.used, log.used + len(flat), size),
    )
    entries: list[Accepted] = list(
        zip(nanoseconds, nanoseconds, repeat(MEASUREMENT), repeat(0), values, repeat(None), repeat(None))
    )
    _answer_staged(ledger, entries, len(flat), sheet)
    return bool(entries)


def run_in_order(
    ledger: Ledger, events: Sequence[Any], sheet: Sheet, measurements_only: bool, deadline: float | None
) -> Event | Error | None:
    """Answer the events that follow the newest in order. Returns the first that does not, or its error."""
    blueprint, timeline, admission = ledger.blueprint, ledger.timeline, ledger.admission
    read, gap = blueprint.reader.read, blueprint.usual_gap
    log, newest, seq, snaps = timeline.log, timeline.newest, ledger.seq, blueprint.grid is not None
    used, ceiling = log.used, ledger.ceiling
    fields: list[int] = []
    numbers: list[float] = []
    entries: list[Accepted] = []
    ids: set[str] = set()
    # The sensors read at the newest time, as bits, once that time is one of this run's.
    tied = -1
    stopped: Event | Error | None = None
    for raw in events:
        try:
            event = read(raw, measurements_only)
        except Error as error:
            stopped = error
            break
        stamp, kind, sensor, values, id, _ = event
        time, stopped = stamp, event
        if newest is None or kind & _SPECIAL:
            break
        if snaps or stamp == UNTIMED:
            try:
                time = admission.time_of(stamp)
            except Error:
                break
            if id is not None and stamp == UNTIMED and (timeline.retracted or ledger.archive.may_hold(event)):
                break
        if newest < time < ceiling and (time - newest <= gap or not admission.is_jump(newest, time)):
            tied = 1 << sensor
        elif time != newest or tied >> sensor & 1:
            break
        else:
            tied |= 1 << sensor
        if kind & GEODETIC:
            if timeline.origin is None:
                break
            values = ledger.project(event, timeline.origin).numbers
        seq += 1
        if id is not None:
            if id in ids or id in log.by_id:
                break
            ids.add(id)
        fields += time, seq, kind, sensor, used + len(numbers), stamp
        numbers += values
        entries.append((time, stamp, kind, sensor, values, id, None))
        newest, stopped = time, None
        if len(values) > 64 and deadline is not None and perf_counter() > deadline:
            break
    if entries:
        first = ledger.seq + 1
        log.stage(fields, numbers)
        stopped = _answer_staged(ledger, entries, len(numbers), sheet) or stopped
        for seq, entry in enumerate(entries if ids else (), first):
            if entry[5] is not None:
                log.note(entry[0], seq, entry[5], None)
    return stopped


def run_across(blueprint: Blueprint, pairs: Sequence[tuple[Ledger, Any]], form: Form) -> dict[int, Answer]:
    """Answer one event each for many ledgers of a blueprint, by their place in `pairs`.

    Only plain readings that soon follow their ledger's newest event are taken. The others change nothing.
    """
    system, read, gap = blueprint.system, blueprint.reader.read, blueprint.usual_gap
    if blueprint.grid is not None or blueprint.columns.geodetic:
        return {}
    out = np.empty((len(pairs), row_width(system)))
    places: list[int] = []
    seqs, accepted = [], []
    for place, (ledger, raw) in enumerate(pairs):
        try:
            event = read(raw, True)
        except Error:
            continue
        time, kind, sensor, values, id, _ = event
        timeline = ledger.timeline
        log, newest = timeline.log, timeline.newest
        if newest is None or id is not None or timeline.system is not system:
            continue
        if newest < time < ledger.ceiling and time - newest <= gap:
            log.stage([time, ledger.seq + 1, kind, sensor, log.used, time], values)
            entries = [(time, *event)]
            if _apply_staged(ledger, entries, len(values), out[len(places)]) is None:
                places.append(place)
                seqs.append(ledger.seq)
                accepted += entries
                if log.length >= ledger.full:
                    ledger.tidy()
    return dict(zip(places, answer_rows(blueprint, out[: len(places)], seqs, accepted, form), strict=True))
