"""What the routes share: the service, bodies, replies and the parameters of queries."""

import asyncio
import re
from typing import Annotated, Any

from fastapi import Query, Request, Response
from starlette.requests import HTTPConnection

from kfengine import InvalidError

from ..errors import TooLargeError
from ..sessions import Service
from ..wire import decode, encode

_BODY_SECONDS = 120
Limit = Annotated[int, Query(ge=1, le=1000)]
Segment = Annotated[int | None, Query(ge=0, description="By default, the current one.")]


def service_of(connection: HTTPConnection) -> Service:
    service: Service = connection.app.state.service
    return service


def reply(document: Any, status: int = 200) -> Response:
    return Response(
        document if isinstance(document, bytes) else encode(document), status, media_type="application/json"
    )


async def read_body(request: Request) -> Any:
    limit, body = service_of(request).settings.max_body, bytearray()
    declared = request.headers.get("content-length", "")
    _check_size(int(declared[:30]) if declared.isdecimal() else 0, limit)
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                _check_size(len(body), limit)
    except TimeoutError:
        raise InvalidError(f"The body took over {_BODY_SECONDS} s to arrive. Send it in parts.") from None
    return decode(bytes(body))


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooLargeError(f"The body is past the limit of {limit} bytes. Send it in parts.")


def stamp(text: str | None) -> int | float | str | None:
    """A query's time, typed as it would be in JSON, so that integers stay exact."""
    if text is None or re.fullmatch(r"[-+]?[0-9]{1,30}", text):
        return text and int(text)
    try:
        return float(text)
    except ValueError:
        # The + of an offset arrives as a space unless the client escaped it.
        return re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:\d\d)$", r"\1+\2", text)
