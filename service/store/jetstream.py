"""The connection to a NATS cluster, and the JetStream requests that the store is made of."""

import asyncio
import base64
import logging
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

import orjson
from nats.aio.client import Client
from nats.errors import Error as NatsError
from nats.errors import NoRespondersError

from .. import tls
from ..errors import DamagedError, UnavailableError
from ..settings import Settings
from .base import FORMAT

NO_MESSAGE, NO_STREAM = 10037, 10059
# How long to wait for one reply, and for all the tries of a request, which is about one election.
REPLY_SECONDS, PATIENCE_SECONDS = 1.5, 8
_log = logging.getLogger("kfengine")


class Message(NamedTuple):
    seq: int
    headers: dict[str, str]
    data: bytes


class NoAnswerError(UnavailableError):
    """`sent` says that the request may have been carried out all the same."""

    def __init__(self, cause: str, sent: bool) -> None:
        super().__init__(f"The NATS cluster {cause}. Try again shortly.")
        self.sent = sent


@dataclass
class _Outage:
    """When a stream's run of failures began, when it last failed, and when it is next worth a try."""

    since: float = 0.0
    latest: float = -math.inf
    next_try: float = 0.0


class JetStream:
    """It connects in the background, and makes the streams if need be. `streams` is 0 until then."""

    def __init__(self, urls: list[str], settings: Settings, missed: Callable[[], None]) -> None:
        self.client, self.name, self.streams = Client(), settings.nats_name, 0
        self._settings, self._missed, self._trouble = settings, missed, ""
        self._outages = defaultdict[int, _Outage](_Outage)
        self._refusal: DamagedError | None = None
        secure = settings.nats_ca or settings.nats_cert or any(url.startswith("tls:") for url in urls)
        secrets = {"password": settings.nats_password, "token": settings.nats_token}
        options: dict[str, Any] = {
            key: secret.get_secret_value() for key, secret in secrets.items() if secret
        }
        options |= {"user": settings.nats_user, "user_credentials": settings.nats_credentials}
        options["tls"] = (
            tls.context("NATS", settings.nats_ca, settings.nats_cert, settings.nats_key) if secure else None
        )
        self._starting = asyncio.create_task(self._start(urls, options))

    def _report(self, trouble: str) -> None:
        if trouble != self._trouble:
            _log.warning("Waiting for NATS", extra={"cause": trouble})
        self._trouble = trouble

    async def _failed(self, error: Exception) -> None:
        refused = isinstance(error, ConnectionError) or (
            isinstance(error, OSError) and "Connect call" in str(error)
        )
        self._report("cannot connect" if refused else str(error) or type(error).__name__)
        self._missed()

    async def _resumed(self, *_: Any) -> None:
        self._missed()

    async def _start(self, urls: list[str], options: dict[str, Any]) -> None:
        timing: dict[str, Any] = {
            "max_reconnect_attempts": -1,
            "reconnect_time_wait": 0.5,
            "ping_interval": 1.5,
            "flush_timeout": REPLY_SECONDS,
            "max_outstanding_pings": 3,
        }
        while not self.streams:
            try:
                if not (self.client.is_connected or self.client.is_reconnecting):
                    self.client = Client()
                    await self.client.connect(
                        urls, self._failed, reconnected_cb=self._resumed, name="kfengine", **timing, **options
                    )
                    # News of writes can be lost while a stream changes its leader.
                    await self.client.subscribe(
                        "$JS.EVENT.ADVISORY.STREAM.LEADER_ELECTED.*", cb=self._resumed
                    )
                count = await self._ensure(0, self._settings.nats_streams)
                for index in range(1, count):
                    await self._ensure(index, count)
                self.streams, self._trouble = count, ""
                _log.info("Connected to NATS", extra={"streams": count})
            except DamagedError as error:
                self._refusal = error
                return _log.error(error.detail)
            except (UnavailableError, NatsError, OSError, ValueError) as error:
                self._report(str(error))
                await asyncio.sleep(0.5)

    async def _ensure(self, index: int, count: int) -> int:
        """Returns how many streams there are, which only the first replica ever gets to choose."""
        name = f"{self.name}_{index}"
        reply = await self.ask(f"$JS.API.STREAM.INFO.{name}", b"")
        if reply.get("error", {}).get("err_code") == NO_STREAM:
            config = {
                "name": name,
                "subjects": [f"{self.name}.{index}.>"],
                "storage": "file",
                "num_replicas": self._settings.nats_replicas,
                "allow_rollup_hdrs": True,
                # If an operator adds a limit, writes must fail rather than history vanish.
                "discard": "new",
                "republish": {
                    "src": f"{self.name}.{index}.log.>",
                    "dest": f"{self.name}_news.>",
                    "headers_only": True,
                },
                "metadata": {"kfengine_format": str(FORMAT), "kfengine_streams": str(count)},
            }
            reply = await self.ask(f"$JS.API.STREAM.CREATE.{name}", orjson.dumps(config))
        if "error" in reply:
            raise UnavailableError(
                f"{reply['error']['description']} (KFENGINE_NATS_REPLICAS is {self._settings.nats_replicas})"
            )
        metadata = reply["config"].get("metadata", {})
        if not 0 < int(metadata.get("kfengine_format", 0)) <= FORMAT:
            raise DamagedError(
                f"The stream {name} is not kfengine's, or is from a newer one. "
                "Upgrade, or set KFENGINE_NATS_NAME."
            )
        if int(metadata["kfengine_format"]) < FORMAT:
            # What the stream holds is still read. This keeps an earlier release from starting on it.
            config = reply["config"] | {"metadata": metadata | {"kfengine_format": str(FORMAT)}}
            reply = await self.ask(f"$JS.API.STREAM.UPDATE.{name}", orjson.dumps(config))
            if "error" in reply:
                raise UnavailableError(
                    f"{name} cannot be marked as format {FORMAT}: {reply['error']['description']}"
                )
        return int(metadata["kfengine_streams"])

    async def started(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.shield(self._starting), seconds)
        self.check()

    def check(self) -> None:
        if self._refusal is not None:
            raise DamagedError(self._refusal.detail)
        if not self.streams:
            raise UnavailableError(
                f"The NATS cluster has not been reached yet: {self._trouble or 'connecting'}."
            )

    async def ask(
        self,
        subject: str,
        payload: bytes,
        headers: dict[str, str] | None = None,
        seconds: float = REPLY_SECONDS,
    ) -> Any:
        """One try."""
        if not self.client.is_connected:
            self._abandon_old_link()
            raise NoAnswerError("is out of reach", sent=False)
        try:
            return orjson.loads((await self.client.request(subject, payload, seconds, headers=headers)).data)
        except NoRespondersError:
            raise NoAnswerError("has no leader", sent=False) from None
        except (NatsError, OSError):
            raise NoAnswerError("does not answer, and may have no quorum", sent=True) from None

    def _abandon_old_link(self) -> None:
        """nats-py will not reconnect until its unsent bytes drain, which they never do to a frozen node."""
        writer = getattr(self.client._transport, "_io_writer", None)
        if writer is not None and writer.is_closing():
            writer.transport.abort()

    async def insist(self, stream: int, attempt: Callable[[], Awaitable[Any]]) -> Any:
        """Try until there is an answer. One that only says to wait is none.

        Requests share their patience with a stream, or those that queue would each wait it out in turn.
        """
        outage, pause, began = self._outages[stream], 0.002, monotonic()
        while True:
            if (now := monotonic()) - outage.latest > 2 * REPLY_SECONDS:
                outage.since = now
            if hopeless := now - min(outage.since, began) > PATIENCE_SECONDS:
                if now < outage.next_try:
                    raise NoAnswerError("has been out of service for a while", sent=False)
                outage.next_try = now + REPLY_SECONDS + 0.1
            try:
                reply = await attempt()
                error = reply.get("error", {})
                if error.get("code", 0) >= 429 and error.get("err_code") != NO_STREAM:
                    raise NoAnswerError(f"says: {error['description']}", sent=True)
            except NoAnswerError:
                outage.latest = monotonic()
                if hopeless:
                    outage.next_try = outage.latest + 0.1
                    raise
            else:
                outage.latest = -math.inf
                return reply
            await asyncio.sleep(pause := min(2 * pause, 0.2))

    async def api(self, action: str, stream: int, **request: Any) -> Any:
        """None if there is no such message. A stream's leader answers these, so none is stale."""
        subject, payload = f"$JS.API.STREAM.{action}.{self.name}_{stream}", orjson.dumps(request)
        reply = await self.insist(
            stream,
            lambda: self.ask(subject, payload, seconds=REPLY_SECONDS * (1 if action == "MSG.GET" else 3)),
        )
        if (error := reply.get("error")) and error.get("err_code") != NO_MESSAGE:
            raise UnavailableError(f"The NATS cluster says: {error['description']}.")
        return None if error else reply

    async def get(self, stream: int, **request: Any) -> Message | None:
        if (reply := await self.api("MSG.GET", stream, **request)) is None:
            return None
        message = reply["message"]
        lines = base64.b64decode(message.get("hdrs", "")).decode().split("\r\n")[1:]
        headers = {name: value.strip() for name, _, value in (line.partition(":") for line in lines if line)}
        return Message(message["seq"], headers, base64.b64decode(message.get("data", "")))

    async def close(self) -> None:
        self._starting.cancel()
        await asyncio.gather(self._starting, return_exceptions=True)
        with suppress(NatsError, OSError, TimeoutError, AssertionError):
            await asyncio.wait_for(self.client.close(), 2)
