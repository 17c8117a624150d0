"""Applying a list of events, and answering each."""

from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from kfengine.answers import Form, Sheet
from kfengine.errors import Error, WouldStallError, error_type
from kfengine.events import Event
from kfengine.ledger import QUICK_SECONDS, Ledger, Outcome
from kfengine.results import Details, Result
from kfengine.runs import FEWEST_ALIKE, run_alike, run_in_order

# Events behind one that ends a run are looked at again, so runs restart small and grow to this.
_LONGEST_RUN = 512


def apply_one(ledger: Ledger, event: Event) -> Result:
    return _result(ledger, event, ledger.enter(event))


def _result(ledger: Ledger, event: Event, outcome: Outcome) -> Result:
    row, seq, duplicate, replayed = outcome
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
    form: Form,
    measurements_only: bool = False,
    deadline: float | None = None,
    interrupted: Callable[[], object] | None = None,
) -> list[Any]:
    """An `Answer` for each event. With a `deadline`, only for as many of the first as are quick to do.

    `interrupted` is asked every few events, and ends the work as well.
    """
    sheet = Sheet(ledger.blueprint, form)
    total, room, done = len(events), _LONGEST_RUN, 0
    while done < total:
        count, seconds = room if room < total - done else total - done, ledger.timeline.system.event_seconds
        if deadline is not None:
            if count * seconds > QUICK_SECONDS:
                count = int(QUICK_SECONDS / seconds)
            if not count or (done and perf_counter() > deadline):
                break
        elif interrupted is not None:
            if interrupted():
                break
            count = min(count, max(8, int(0.1 / seconds)))
        some, stopped = events if count == total else events[done : done + count], None
        if count < FEWEST_ALIKE or not run_alike(ledger, some, sheet):
            stopped = run_in_order(ledger, some, sheet, measurements_only, deadline)
        if ledger.timeline.log.length >= ledger.full:
            ledger.tidy()
        if stopped is None:
            room = room if room == _LONGEST_RUN else min(2 * room, _LONGEST_RUN)
        else:
            room = min(2 * (sheet.count - done + 1), _LONGEST_RUN)
            try:
                _answer(ledger, stopped, events[sheet.count], sheet, deadline is not None)
            except WouldStallError:
                break
        done = sheet.count
    return sheet.answers()


def _answer(ledger: Ledger, event: Event | Error, raw: Any, sheet: Sheet, hurried: bool) -> None:
    """For the event that ended a run."""
    if isinstance(event, Error):
        return sheet.add(refusal(event, raw))
    ledger.archive.hurried = hurried
    try:
        row, seq, _, replayed = outcome = ledger.enter(event)
    except Error as error:
        # Any other is the store's, met while fetching a block, and says nothing about the event.
        if error_type(error.code) is None:
            raise
        return sheet.add(refusal(error, raw))
    finally:
        ledger.archive.hurried = False
    if replayed and row is not None:
        return sheet.add_late(row, seq, (ledger.timeline.newest, *event), ledger.timeline.origin, replayed)
    return sheet.add(_result(ledger, event, outcome)._document(sheet.form.covariance))
