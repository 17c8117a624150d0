"""Estimates, history, health and fitting."""

import re
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from kfengine import InvalidError
from kfengine.fitting import fit_history
from kfengine.health import assess
from kfengine.history import History, Place, Stretch
from kfengine.results import CovarianceForm

from ..sessions import Service
from ..sessions.job import Job
from ..sessions.live import MissingBlockError
from ..wire import encode
from . import history_csv
from .documents import described
from .guard import require_write
from .http import Segment, reply, service_of, stamp
from .problems import problem

router = APIRouter(prefix="/v1/sessions", tags=["queries"])
# A page ends early rather than hold more numbers than this.
_PAGE_NUMBERS = 2_000_000
Selection = Callable[[History, Place | None], Iterator[Stretch]]


@router.get("/{id}/estimate", **described(None, {200: "estimate"}, 404, 409, 422))
async def estimate(
    request: Request,
    id: str,
    time: str | None = None,
    smooth: bool = False,
    segment: Segment = None,
    covariance: CovarianceForm = "full",
) -> Response:
    """The newest estimate, a prediction for a later `time`, or the filtered or smoothed one at an earlier."""
    return reply(
        (await service_of(request).reader.estimate(id, stamp(time), smooth, segment)).to_json(covariance)
    )


def _place(cursor: str) -> Place | None:
    if cursor and not re.fullmatch(r"[0-9]{1,18}:-?[0-9]{1,19}:[0-9]{1,18}", cursor):
        raise InvalidError("cursor must be the `next` of an earlier page.", "cursor")
    return Place(*map(int, cursor.split(":"))) if cursor else None


def _page(history: History, stretches: Iterator[Stretch], limit: int, form: str) -> bytes:
    if form == "full":
        limit = min(limit, max(_PAGE_NUMBERS // len(history.blueprint.system.states) ** 2, 1))
    items: list[dict[str, Any]] = []
    last = following = None
    for stretch in stretches:
        taken = stretch._replace(rows=stretch.rows[: limit - len(items)])
        if len(taken.rows):
            items += history.items(taken, form)
            last = taken.place(-1)
        if last is not None and len(taken.rows) < len(stretch.rows):
            following = ":".join(map(str, last))
            break
    return encode({"items": items, "next": following})


async def _csv(
    service: Service, id: str, history: History, query: Selection, after: Place | None
) -> AsyncIterator[str]:
    def following() -> tuple[str, Place] | None:
        stretch = next(stretches, None)
        return stretch and (history_csv.rows(history, stretch), stretch.place(-1))

    yield history_csv.header(history)
    stretches, retried = query(history, after), False
    while True:
        try:
            if (piece := await service.live.threads.querying(following)) is None:
                return
        except MissingBlockError:
            # A slow download may find that `keep` has overtaken it.
            if retried:
                raise
            history = await service.reader.history(id)
            stretches, retried = query(history, after), True
        else:
            (text, after), retried = piece, False
            yield text


@router.get("/{id}/history", **described(None, {200: "history"}, 404, 422))
async def history(
    request: Request,
    id: str,
    start: Annotated[str | None, Query(alias="from")] = None,
    end: Annotated[str | None, Query(alias="to")] = None,
    smooth: bool = False,
    segment: Segment = None,
    last: Annotated[int | None, Query(ge=1, description="Begin this many events before the newest.")] = None,
    format: Literal["json", "csv"] = "json",
    cursor: str = "",
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    covariance: CovarianceForm = "full",
) -> Response:
    """Each stored event in time order, with the estimate at its own time. CSV comes whole, not in pages."""
    service, after = service_of(request), _place(cursor)

    def query(past: History, after: Place | None) -> Iterator[Stretch]:
        return past.stretches(stamp(start), stamp(end), smooth, segment, after, last)

    if format == "json":
        return reply(
            await service.reader.ask(id, lambda past: _page(past, query(past, after), limit, covariance))
        )
    query(past := await service.reader.history(id), after)
    headers = {"Content-Disposition": f'attachment; filename="{id.replace(":", "_")}.csv"'}
    return StreamingResponse(_csv(service, id, past, query, after), media_type="text/csv", headers=headers)


@router.get("/{id}/health", **described(None, {200: "health"}, 404))
async def health(request: Request, id: str) -> Response:
    """Whether each sensor's recent readings surprise the filter as much as it expects."""
    return reply(await service_of(request).reader.ask(id, assess))


@router.post("/{id}/fit", **described(None, {200: "fit"}, 404, 409, 422))
async def fit(request: Request, id: str, apply: bool = False) -> Response:
    """The likeliest noise levels for the history. `apply` uses them from now on, through a model event."""
    service = service_of(request)
    if apply:
        require_write(request.scope)
    seconds, threads = service.settings.max_fit_seconds, service.live.threads
    report = (
        await service.reader.ask(id, lambda past: fit_history(past, seconds), threads.designing)
    ).to_json()
    if apply:
        async with service.live.reading(id) as (_, ledger):
            newest = np.datetime64(ledger.timeline.newest, "ns")
        event = {
            "type": "model",
            "time": newest,
            "model": report["spec"]["model"],
            "sensors": report["spec"]["sensors"],
        }
        [result] = await service.writer.write(Job(id, [event]))
        assert isinstance(result, dict)
        if result["status"] == "refused":
            return problem(result["error"])
        report["seq"] = result["seq"]
    return reply(report)
