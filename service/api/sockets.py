"""The `stream` and `watch` WebSockets."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from kfengine import Error
from kfengine.results import CovarianceForm
from service.api.problems import SESSION_DELETED, refusal
from service.api.rest import sessions_of
from service.api.wire import check_batch, decode, encode
from service.sessions import Session

router = APIRouter(prefix="/v1/sessions")

# Past this many waiting bytes the socket is not read, which slows a client that outruns the filter.
_BACKLOG = 2**16
_FRAME_COST = 64


async def _serve(socket: WebSocket, session: Session, *jobs: Coroutine[Any, Any, Any]) -> None:
    """Run a socket's jobs until one ends or the session is deleted."""
    tasks = [asyncio.create_task(job) for job in (*jobs, session.deleted.wait())]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, Exception) and not isinstance(outcome, WebSocketDisconnect):
            raise outcome
    if session.deleted.is_set():
        with suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
            await asyncio.wait_for(socket.close(SESSION_DELETED, "The session was deleted."), 5)


def _replies(
    session: Session, frames: list[str | bytes], covariance: CovarianceForm, limit: int
) -> list[bytes]:
    """Apply all the frames' events together, and answer each frame."""
    events: list[Any] = []
    shapes: list[int | slice | Error] = []
    for frame in frames:
        try:
            body = decode(frame)
            if isinstance(body, list):
                check_batch(body, limit)
                shapes.append(slice(len(events), len(events) + len(body)))
                events += body
            else:
                shapes.append(len(events))
                events.append(body)
        except Error as error:
            shapes.append(error)
    results = session.apply(events, covariance)
    return [encode(refusal(shape) if isinstance(shape, Error) else results[shape]) for shape in shapes]


class _Stream:
    """One task collects frames while another answers all that are waiting. Neither waits to fill a batch."""

    def __init__(self, socket: WebSocket, session: Session, covariance: CovarianceForm) -> None:
        self._socket, self._session, self._covariance = socket, session, covariance
        self._frames: list[str | bytes] = []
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

    async def answer(self) -> None:
        limit, listening = self._socket.app.state.settings.max_batch, True
        while self._frames or not self._ended:
            await self._waiting.wait()
            self._waiting.clear()
            frames, self._frames, self._size = self._frames, [], 0
            self._taken.set()
            replies = _replies(self._session, frames, self._covariance, limit)
            try:
                for text in replies if listening else ():
                    await self._socket.send({"type": "websocket.send", "text": text.decode()})
            except (WebSocketDisconnect, RuntimeError):
                listening = False


@router.websocket("/{id}/stream")
async def stream(socket: WebSocket, id: str, covariance: CovarianceForm = "full") -> None:
    session = sessions_of(socket).get(id)
    await socket.accept()
    both = _Stream(socket, session, covariance)
    await _serve(socket, session, both.collect(), both.answer())


async def _until_closed(socket: WebSocket) -> None:
    while (await socket.receive())["type"] == "websocket.receive":
        pass


async def _publish(socket: WebSocket, session: Session, covariance: CovarianceForm) -> None:
    changed = asyncio.Event()
    session.watchers.add(changed)
    try:
        while True:
            changed.clear()
            if session.filter.time is not None:
                await socket.send_text(encode(session.filter.estimate().to_json(covariance)).decode())
            await changed.wait()
    finally:
        session.watchers.discard(changed)


@router.websocket("/{id}/watch")
async def watch(socket: WebSocket, id: str, covariance: CovarianceForm = "full") -> None:
    session = sessions_of(socket).get(id)
    await socket.accept()
    await _serve(socket, session, _until_closed(socket), _publish(socket, session, covariance))
