"""Making held sessions' changes durable, and keeping their logs short."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from kfengine import Error
from kfengine.ledger import Ledger

from .. import metrics
from ..errors import DamagedError
from ..store.base import Write
from .live import Live
from .session import Session
from .watchers import Hub

_log = logging.getLogger("kfengine")


class Committer:
    """`spawn` starts work that must be finished before the server stops."""

    def __init__(self, live: Live, hub: Hub, spawn: Callable[[Coroutine[Any, Any, None]], object]) -> None:
        self._live, self._hub, self._spawn, self._store = live, hub, spawn, live.store

    async def commit(self, held: list[tuple[Session, Ledger]]) -> list[bool | Error]:
        """For each session, True if it is stored. Otherwise it is forgotten: False if stale, or an error."""
        outcomes: list[bool | Error] = [True] * len(held)
        writes: list[Write] = []
        writers, checks = [], []
        for index, (session, ledger) in enumerate(held):
            if (write := session.changes(ledger, self._store.shared)) is not None:
                writes.append(write)
                writers.append(index)
            elif self._store.shared and session.head:
                checks.append(index)
        try:
            heads = await self._store.append(writes) if writes else []
        except Error as error:
            heads = [None] * len(writes)
            for index in writers:
                outcomes[index] = error
        for index, write, head in zip(writers, writes, heads, strict=True):
            session, ledger = held[index]
            if isinstance(head, int):
                changed = bool(ledger.journal)
                session.stored(ledger, write, head)
                if ledger.replayed:
                    metrics.REPLAYED.inc(ledger.replayed)
                    ledger.replayed = 0
                if changed and self._hub.watched:
                    self._hub.publish(session, ledger)
                if session.snapshot_due(ledger):
                    session.records = session.events = 0
                    self._spawn(self._snapshot(session.id))
            elif outcomes[index] is True:
                outcomes[index] = head or False
        if checks:
            # An answer that stores nothing must not come from a ledger that is out of date.
            for index, outcome in zip(
                checks, await asyncio.gather(*(self._is_current(held[i][0]) for i in checks)), strict=True
            ):
                outcomes[index] = outcome
        for (session, _), outcome in zip(held, outcomes, strict=True):
            if outcome is False:
                metrics.CONFLICTS.inc()
                self._live.mistrust(session)
            elif outcome is not True:
                session.ledger = None
        return outcomes

    async def _is_current(self, session: Session) -> bool | Error:
        try:
            return await self._store.head(session.key) == session.head
        except Error as error:
            return error

    async def _snapshot(self, id: str) -> None:
        """Replace the log by a snapshot and blocks. If that fails, the log is still whole."""
        async with self._live.holding(id) as session:
            try:
                ledger = await self._live.refresh(session) if session.wary else session.ledger
                if ledger is None:
                    return
                session.ledger = None
                if ledger.blueprint.keep is not None:
                    try:
                        await self._live.threads.filtering(ledger.forget)
                    except DamagedError:
                        _log.error("Old history is damaged, so keep cannot free it", extra={"session": id})
                [head] = await self._store.append([write := session.snapshot(ledger)])
            except Error as error:
                _log.warning("A snapshot failed", extra={"session": id, "cause": error.detail})
                return
            if isinstance(head, int):
                session.stored(ledger, write, head)
