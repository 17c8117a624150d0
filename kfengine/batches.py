"""Applying a list of events and answering each, with one kernel call for those that simply follow on."""

from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from kfengine.errors import Error, WouldStallError
from kfengine.events import UNTIMED, Event
from kfengine.kernels.layout import GEODETIC, MODEL, RESET, RETRACT
from kfengine.ledger import QUICK_SECONDS, Ledger
from kfengine.results import Details, Result

# Events staged behind one that fails are read again, so runs restart small and grow to this.
_LONGEST_RUN = 512
_SPECIAL = MODEL | RESET | RETRACT


def apply_one(ledger: Ledger, event: Event) -> Result:
    row, seq, duplicate, replayed = ledger.enter(event)
    timeline, blueprint = ledger.timeline, ledger.blueprint
    details = Details(blueprint.reader.sizes[event.sensor], duplicate, replayed, event.id)
    row = np.full(timeline.width, np.nan) if row is None else row
    return Result(
        blueprint.columns, blueprint.columns.views(row), seq, timeline.newest or 0, timeline.origin, details
    )


def refusal(error: Error, raw: Any = None) -> dict[str, Any]:
    document = {"status": "refused", "error": error.to_json()}
    id = raw.get("id") if isinstance(raw, Mapping) else None
    if isinstance(id, str) and len(id) <= 256:
        document["id"] = str(id).encode(errors="backslashreplace").decode()
    return document


def apply_all(
    ledger: Ledger,
    events: Sequence[Any],
    form: Any,
    measurements_only: bool = False,
    deadline: float | None = None,
    interrupted: Callable[[], object] | None = None,
) -> list[dict[str, Any]]:
    """A result for each event. With a `deadline`, only for as many of the first as are quick to do.

    `interrupted` is asked every few events, and ends the work as well.
    """
    results: list[dict[str, Any]] = []
    total, room = len(events), _LONGEST_RUN
    ledger.archive.hurried = deadline is not None
    try:
        while (done := len(results)) < total:
            count = min(room, total - done)
            if deadline is not None:
                count = min(count, int(QUICK_SECONDS / ledger.timeline.system.event_seconds))
                if not count or (done and perf_counter() > deadline):
                    break
            elif interrupted is not None:
                if interrupted():
                    break
                count = min(count, max(8, int(0.1 / ledger.timeline.system.event_seconds)))
            stopped = _run(ledger, events[done : done + count], form, measurements_only, deadline, results)
            room = 2 if isinstance(stopped, Error) else min(2 * room, _LONGEST_RUN)
            if isinstance(stopped, Event):
                try:
                    results.append(apply_one(ledger, stopped).to_json(form))
                except Error as error:
                    stopped = error
            if isinstance(stopped, Error):
                results.append(refusal(stopped, events[len(results)]))
    except WouldStallError:
        pass
    finally:
        ledger.archive.hurried = False
    return results


def _run(
    ledger: Ledger,
    events: Sequence[Any],
    form: str,
    measurements_only: bool,
    deadline: float | None,
    results: list[dict[str, Any]],
) -> Event | Error | None:
    """Answer the events that follow the newest in order. Returns the first that does not, or its error."""
    blueprint, timeline, admission = ledger.blueprint, ledger.timeline, ledger.admission
    read, sizes, scale, gap = (
        blueprint.reader.read,
        blueprint.reader.sizes,
        blueprint.scale,
        blueprint.usual_gap,
    )
    log, newest, seq, snaps = timeline.log, timeline.newest, ledger.seq, blueprint.grid is not None
    used, ceiling = log.used, ledger.ceiling
    fields: list[int] = []
    numbers: list[float] = []
    entries: list[tuple[Any, ...]] = []
    documents: list[dict[str, Any]] = []
    widths: list[int] = []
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
                if (
                    id is not None
                    and stamp == UNTIMED
                    and (timeline.retracted or ledger.archive.find(event, False))
                ):
                    break
            except (Error, WouldStallError):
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
        document = {"seq": seq, "status": "applied", "time": time / scale if time % scale else time // scale}
        if id is not None:
            if id in ids or id in log.by_id:
                break
            ids.add(id)
            document["id"] = id
        fields += time, seq, kind, sensor, used + len(numbers), stamp
        numbers += values
        entries.append((time, stamp, kind, sensor, values, id, None))
        documents.append(document)
        widths.append(sizes[sensor])
        newest, stopped = time, None
        if len(values) > 64 and deadline is not None and perf_counter() > deadline:
            break
    if staged := len(entries):
        out, admission.refused_jump = np.empty((staged, timeline.width)), None
        log.stage(fields, numbers)
        count, failure = timeline.run_staged(staged, out.reshape(-1))
        log.keep(count, staged, len(numbers))
        if failure is not None:
            stopped, out = failure, out[:count]
            del entries[count:], documents[count:]
        for k, entry in enumerate(entries if ids else (), ledger.seq + 1):
            if entry[5] is not None:
                log.note(entry[0], k, entry[5], None)
        ledger.seq += count
        if ledger.journal is not None:
            ledger.journal += entries
        blueprint.columns.to_json(out, documents, widths, form, timeline.origin)
        results += documents
        if log.length >= ledger.full:
            ledger.tidy()
    return stopped
