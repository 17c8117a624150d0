"""uvicorn, with the timeouts that it lacks."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_HEADER_SECONDS = 10
# After a signal to stop: when peers that do not read are cut off, long batches cut short, and requests ended.
_ABORT_SECONDS, _HURRY_SECONDS, STOP_SECONDS = 1, 5, 8


class Http(HttpToolsProtocol):
    """Closes a connection that never makes its first request, which would otherwise stay open for good."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._silence = self.loop.call_later(_HEADER_SECONDS, transport.close)

    def on_headers_complete(self) -> None:
        self._silence.cancel()
        super().on_headers_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._silence.cancel()
        super().connection_lost(exc)


class Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, hurry: Callable[[], None]) -> None:
        super().__init__(config)
        self._hurry = hurry

    def _abort_stalled(self) -> None:
        connection: Any
        for connection in list(self.server_state.connections):
            if connection.transport.is_closing():
                connection.transport.abort()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        loop = asyncio.get_running_loop()
        loop.call_later(_ABORT_SECONDS, self._abort_stalled)
        loop.call_later(_HURRY_SECONDS, self._hurry)
        await super().shutdown(sockets)
