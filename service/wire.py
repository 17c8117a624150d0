"""JSON in and out."""

import asyncio
import gc
import json
from collections.abc import AsyncIterator
from typing import Any

import orjson

from kfengine import InvalidError
from kfengine.answers import Answer

from .errors import TooLargeError

# Bytes that take a few milliseconds to read or write.
_LARGE = 2**19


def decode(text: bytes | str) -> Any:
    if len(text) < _LARGE or not gc.isenabled():
        return _decode(text)
    # The collector would scan a large document again and again as it grows.
    gc.disable()
    try:
        return _decode(text)
    finally:
        gc.enable()


def _decode(text: bytes | str) -> Any:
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


def encode_results(results: Answer | list[Answer]) -> bytes:
    if isinstance(results, list):
        return b"[%b]" % b",".join([each if isinstance(each, bytes) else encode(each) for each in results])
    return results if isinstance(results, bytes) else encode(results)


def is_large(results: list[Answer]) -> bool:
    """Whether encoding them at once would hold up the event loop, to judge by a few."""
    sizes = (
        len(each) // 4 if isinstance(each, bytes) else 4 * (len(each.get("state", ())) + 3) ** 2
        for each in results[:: len(results) // 4 + 1]
    )
    return len(results) > 16 and len(results) * max(sizes) > _LARGE


async def encode_slowly(results: list[Answer]) -> AsyncIterator[bytes]:
    """The array in pieces, with a pause after each."""
    at, count = 0, 4
    while at < len(results):
        piece = encode_results(results[at : at + count])
        yield (b"," if at else b"[") + piece[1:-1]
        at, count = at + count, max(1, min(2 * count, count * _LARGE // len(piece)))
        await asyncio.sleep(0)
    yield b"]"


def check_batch(events: list[Any], limit: int) -> None:
    if len(events) > limit:
        raise TooLargeError(f"The batch has {len(events)} events, past the limit of {limit}. Split it.")
