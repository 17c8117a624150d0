"""The `stream` sockets: events in, and a reply for each frame, in order, once its events are stored."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import APIRouter, WebSocket

from kfengine import Error
from kfengine.answers import Answer
from kfengine.batches import refusal
from kfengine.results import CovarianceForm

from ..errors import UnknownSessionError
from ..sessions.job import Job
from ..wire import check_batch, decode, encode_results, encode_slowly, is_large
from .http import service_of
from .sockets import GONE, accept, serve

router = APIRouter(prefix="/v1")

# Past this many waiting bytes the socket is not read, which slows a client that outruns the server.
_BACKLOG, _FRAME_COST = 2**19, 512
# No more frames join a commit once it has this many events, which bounds the replies that are held.
_EVENTS_AT_ONCE = 5000
Apply = Callable[[list[Any]], Awaitable[list[Answer]]]


class _Stream:
    """One task collects frames while another answers all that are waiting. Neither waits to fill a batch."""

    def __init__(self, socket: WebSocket, apply: Apply) -> None:
        self._socket, self._apply, self._limit = socket, apply, service_of(socket).settings.max_batch
        self._frames = deque[str | bytes]()
        self._size, self._ended = 0, False
        self._waiting, self._taken = asyncio.Event(), asyncio.Event()

    async def collect(self) -> None:
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            frame = message.get("text") or message.get("bytes") or ""
            self._frames.append(frame)
            self._size += len(frame) + _FRAME_COST
            self._waiting.set()
            if self._size > _BACKLOG:
                self._taken.clear()
                await self._taken.wait()
        # A client may send and leave without reading: what arrived still counts.
        self._ended = True
        self._waiting.set()
        await asyncio.Future()

    async def _replies(self, frames: deque[str | bytes]) -> list[Any]:
        """Take frames, and apply their events together."""
        events: list[Any] = []
        shapes: list[int | slice | Error] = []
        while frames and len(events) < _EVENTS_AT_ONCE:
            try:
                body = decode(frames.popleft())
                if isinstance(body, list):
                    check_batch(body, self._limit)
                    shapes.append(slice(len(events), len(events) + len(body)))
                    events += body
                else:
                    shapes.append(len(events))
                    events.append(body)
            except Error as error:
                shapes.append(error)
        results = await self._apply(events) if events else []
        return [refusal(shape) if isinstance(shape, Error) else results[shape] for shape in shapes]

    async def _send(self, replies: list[Any]) -> None:
        for number, reply in enumerate(replies, 1):
            if type(reply) is list and is_large(reply):
                text = "".join([piece.decode() async for piece in encode_slowly(reply)])
            else:
                text = encode_results(reply).decode()
            await self._socket.send({"type": "websocket.send", "text": text})
            # Sending does not give other sessions a turn by itself.
            if number % 128 == 0 or len(text) > 2**16:
                await asyncio.sleep(0)

    async def answer(self) -> None:
        listening = True
        while self._frames or not self._ended:
            await self._waiting.wait()
            self._waiting.clear()
            frames, self._frames, self._size = self._frames, deque(), 0
            self._taken.set()
            while frames:
                replies = await self._replies(frames)
                try:
                    await self._send(replies if listening else [])
                except GONE:
                    listening = False


@router.websocket("/sessions/{id}/stream")
async def stream(socket: WebSocket, id: str, covariance: CovarianceForm = "full") -> None:
    service = service_of(socket)

    async def apply(events: list[Any]) -> list[Answer]:
        await service.writer.write_all([job := Job(id, events, covariance, uid=uid)])
        # That is how a deletion through another replica shows.
        if isinstance(job.error, UnknownSessionError):
            deleted.set()
        return job.answers()

    with service.hub.deletion_of(id) as deleted:
        uid = (await service.reader.update(id)).uid
        await accept(socket)
        both = _Stream(socket, apply)
        await serve(socket, deleted, both.collect(), both.answer())


@router.websocket("/stream")
async def stream_fleet(
    socket: WebSocket, template: str | None = None, covariance: CovarianceForm = "full"
) -> None:
    service = service_of(socket)
    if template is not None:
        await service.catalog.template(template)
    await accept(socket)
    both = _Stream(socket, lambda events: service.writer.route(events, covariance, template))
    await serve(socket, asyncio.Event(), both.collect(), both.answer())
