"""JSON in and out."""

import json
from typing import Any

import orjson

from kfengine import InvalidError
from service.errors import TooLargeError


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


def _listed(array: Any) -> Any:
    return array.tolist()


def encode(document: Any) -> bytes:
    return orjson.dumps(document, _listed, orjson.OPT_SERIALIZE_NUMPY)


def check_batch(events: list[Any], limit: int) -> None:
    if len(events) > limit:
        raise TooLargeError(f"The batch has {len(events)} events, past the limit of {limit}. Split it.")
