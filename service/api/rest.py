"""The session routes."""

import re
from typing import Annotated
from uuid import uuid4

from fastapi import APIRouter, Query, Request, Response
from starlette.requests import HTTPConnection

from kfengine.results import CovarianceForm
from service.api.documents import described
from service.api.problems import problem
from service.api.wire import check_batch, read_body, reply
from service.sessions import Sessions

router = APIRouter(prefix="/v1/sessions", tags=["sessions"])


def sessions_of(connection: HTTPConnection) -> Sessions:
    sessions: Sessions = connection.app.state.sessions
    return sessions


async def _write(request: Request, id: str, covariance: CovarianceForm, measurements_only: bool) -> Response:
    body = await read_body(request)
    session = sessions_of(request).get(id)
    if isinstance(body, list):
        check_batch(body, request.app.state.settings.max_batch)
        return reply(session.apply(body, covariance, measurements_only))
    [result] = session.apply([body], covariance, measurements_only)
    return problem(result["error"]) if result["status"] == "refused" else reply(result)


@router.post("/{id}/measurements", **described("measurements", {200: "results"}, 404, 413, 422))
async def send_measurements(request: Request, id: str, covariance: CovarianceForm = "full") -> Response:
    """One measurement gives its result, and an array gives a result for each."""
    return await _write(request, id, covariance, measurements_only=True)


@router.post("/{id}/events", **described("events", {200: "results"}, 404, 413, 422))
async def send_events(request: Request, id: str, covariance: CovarianceForm = "full") -> Response:
    """As `measurements`, for every type of event."""
    return await _write(request, id, covariance, measurements_only=False)


def _stamp(text: str | None) -> int | float | str | None:
    """A query's time, typed as it would be in JSON, so that integers stay exact."""
    if text is None or re.fullmatch(r"[-+]?[0-9]{1,30}", text):
        return text and int(text)
    try:
        return float(text)
    except ValueError:
        # The + of an offset arrives as a space unless the client escaped it.
        return re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:\d\d)$", r"\1+\2", text)


@router.get("/{id}/estimate", **described(None, {200: "estimate"}, 404, 409, 422))
async def estimate(
    request: Request, id: str, time: str | None = None, covariance: CovarianceForm = "full"
) -> Response:
    """The newest estimate, a prediction for a later `time`, or the filtered estimate at an earlier one."""
    return reply(sessions_of(request).get(id).filter.estimate(_stamp(time)).to_json(covariance))


@router.put("/{id}", **described("spec", {201: "session", 200: "session"}, 409, 413, 422))
async def create_session(request: Request, id: str) -> Response:
    """Create a session. Repeating the same spec changes nothing."""
    session, new = sessions_of(request).create(id, await read_body(request))
    return reply(session.to_json(), 201 if new else 200)


@router.post("", **described("spec", {201: "session"}, 413, 422))
async def create_unnamed_session(request: Request) -> Response:
    """Create a session with an id made by the server."""
    return await create_session(request, uuid4().hex)


@router.get("", **described(None, {200: "page"}, 422))
async def list_sessions(
    request: Request, prefix: str = "", cursor: str = "", limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> Response:
    """Sessions in the order of their ids. Pass `next` as `cursor` for the following page."""
    items, following = sessions_of(request).page(prefix, cursor, limit)
    return reply({"items": [session.to_json() for session in items], "next": following})


@router.get("/{id}", **described(None, {200: "session"}, 404))
async def read_session(request: Request, id: str) -> Response:
    return reply(sessions_of(request).get(id).to_json())


@router.delete("/{id}", **described(None, {204: ""}, 404))
async def delete_session(request: Request, id: str) -> Response:
    """Remove a session and close its sockets."""
    sessions_of(request).delete(id)
    return Response(status_code=204)
