"""JSON in and out."""

import json
from typing import Any

import orjson
from fastapi import Request, Response

from kfengine import Error, InvalidError


class TooLargeError(Error):
    code = "too_large"


def decode(text: bytes | str) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass
    # This parser lets NaN and 1e999 through, so the one event that holds them is refused, by field.
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
        raise InvalidError(f"This is not valid JSON: {cause}. Send one object or array, in UTF-8.") from None


def encode(document: Any) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY, default=lambda array: array.tolist())


def reply(document: Any, status: int = 200) -> Response:
    return Response(encode(document), status, media_type="application/json")


def check_batch(events: list[Any], limit: int) -> None:
    if len(events) > limit:
        raise TooLargeError(f"The batch has {len(events)} events, past the limit of {limit}. Split it.")


async def read_body(request: Request) -> Any:
    limit, body = request.app.state.settings.max_body, bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise TooLargeError(f"The body is past the limit of {limit} bytes. Send it in parts.")
    return decode(bytes(body))
