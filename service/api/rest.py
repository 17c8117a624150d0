"""Sessions, and writing to them."""

from typing import Any
from uuid import uuid4

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse

from kfengine.answers import Answer, error_of
from kfengine.results import CovarianceForm

from ..sessions.job import Job
from ..sessions.live import unknown
from ..sessions.session import is_id
from ..wire import check_batch, encode_results, encode_slowly, is_large
from .documents import described
from .http import Limit, read_body, reply, service_of
from .problems import problem

router = APIRouter(prefix="/v1/sessions", tags=["sessions"])


def answer(body: Any, results: list[Answer]) -> Response:
    """An array gets its results, and a lone event its result or its problem."""
    if not isinstance(body, list):
        error = error_of(results[0])
        return problem(error) if error else reply(encode_results(results[0]))
    if is_large(results):
        return StreamingResponse(encode_slowly(results), media_type="application/json")
    return reply(encode_results(results))


async def _write(request: Request, id: str, covariance: CovarianceForm, measurements_only: bool) -> Response:
    body, service = await read_body(request), service_of(request)
    check_batch(events := body if isinstance(body, list) else [body], service.settings.max_batch)
    if not is_id(id):
        raise unknown(id)
    return answer(body, await service.writer.write(Job(id, events, covariance, measurements_only)))


@router.post("/{id}/measurements", **described("measurements", {200: "results"}, 404, 413, 422))
async def send_measurements(request: Request, id: str, covariance: CovarianceForm = "full") -> Response:
    """One measurement gives its result, and an array gives a result for each. A reply means it is stored."""
    return await _write(request, id, covariance, measurements_only=True)


@router.post("/{id}/events", **described("events", {200: "results"}, 404, 413, 422))
async def send_events(request: Request, id: str, covariance: CovarianceForm = "full") -> Response:
    """As `measurements`, for every type of event."""
    return await _write(request, id, covariance, measurements_only=False)


@router.put("/{id}", **described("spec", {201: "session", 200: "session"}, 404, 409, 413, 422))
async def create_session(request: Request, id: str) -> Response:
    """Create a session. Repeating the same spec changes nothing."""
    session, new = await service_of(request).catalog.create(id, await read_body(request))
    return reply(session, 201 if new else 200)


@router.post("", **described("spec", {201: "session"}, 413, 422))
async def create_unnamed_session(request: Request) -> Response:
    """Create a session with an id made by the server."""
    return await create_session(request, uuid4().hex)


@router.get("", **described(None, {200: "page"}, 422))
async def list_sessions(request: Request, prefix: str = "", cursor: str = "", limit: Limit = 100) -> Response:
    """Sessions in the order of their ids. Pass `next` as `cursor` for the following page."""
    return reply(await service_of(request).catalog.page(prefix, cursor, limit))


@router.get("/{id}", **described(None, {200: "session"}, 404))
async def read_session(request: Request, id: str) -> Response:
    return reply(await service_of(request).catalog.describe(id))


@router.delete("/{id}", **described(None, {204: ""}, 404))
async def delete_session(request: Request, id: str) -> Response:
    """Remove a session with its history, and close its sockets."""
    await service_of(request).catalog.delete(id)
    return Response(status_code=204)
