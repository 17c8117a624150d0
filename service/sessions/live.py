"""The sessions in memory. Others are loaded when needed, and the longest idle make room for them."""

import asyncio
import reprlib
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from secrets import token_hex

from kfengine.blueprint import Blueprint
from kfengine.ledger import Ledger
from kfengine.timeline import Block

from .. import metrics, records
from ..errors import DamagedError, UnknownSessionError
from ..settings import Settings
from ..store.base import Store
from .session import Session, is_id
from .threads import Threads

_WARY_WRITES = 16


class MissingBlockError(DamagedError):
    """Unless `keep` or a deletion removed it just now, which a fresh look at the session will show."""


def unknown(id: str) -> UnknownSessionError:
    return UnknownSessionError(
        f"There is no session {reprlib.repr(id)}. Create it with PUT, or name a template.", "id"
    )


class Live:
    def __init__(self, store: Store, settings: Settings) -> None:
        self.store, self.settings, self.limits, self.threads = store, settings, settings.limits, Threads()
        self.sessions: OrderedDict[str, Session] = OrderedDict()
        self._bytes = 0
        metrics.LIVE.set_function(lambda: len(self.sessions))
        metrics.LIVE_BYTES.set_function(lambda: self._bytes)

    def find(self, id: str) -> Session:
        """The one object for that id, which is there to be held even if no such session exists."""
        session = self.sessions.get(id)
        if session is None:
            session = self.sessions[id] = Session(id)
        return session

    def release(self, session: Session, weigh: bool = True) -> None:
        session.let_go()
        ledger, sessions, settings = session.ledger, self.sessions, self.settings
        if weigh or ledger is None:
            size = 0 if ledger is None else ledger.nbytes
            self._bytes, session.size = self._bytes + size - session.size, size
        if ledger is None and not session.held:
            del sessions[session.id]
            return
        sessions.move_to_end(session.id)
        if self._bytes > settings.max_live_bytes or len(sessions) > settings.max_live_sessions:
            self._evict()

    def _evict(self) -> None:
        sessions, settings = self.sessions, self.settings
        for _ in range(min(len(sessions) - 1, 64)):
            if self._bytes <= settings.max_live_bytes and len(sessions) <= settings.max_live_sessions:
                return
            oldest = next(iter(sessions.values()))
            if oldest.held:
                sessions.move_to_end(oldest.id)
            else:
                self._bytes -= sessions.pop(oldest.id).size

    @asynccontextmanager
    async def holding(self, id: str) -> AsyncIterator[Session]:
        session = self.find(id)
        await session.hold()
        try:
            yield session
        finally:
            self.release(session)

    @asynccontextmanager
    async def reading(self, id: str) -> AsyncIterator[tuple[Session, Ledger]]:
        """A session with every write that has been acknowledged, by any replica."""
        async with self.holding(id) as session:
            if not is_id(id) or (ledger := await self.refresh(session)) is None:
                raise unknown(id)
            yield session, ledger

    async def refresh(self, session: Session) -> Ledger | None:
        """Bring a held session up to its log's head. None if there is no such session."""
        ledger = session.ledger
        if ledger is not None and not self.store.shared:
            return ledger
        head, found = await self.store.read(session.key, 0 if ledger is None else session.head)
        if ledger is not None and head == session.head:
            session.wary = max(session.wary - 1, 0)
            return ledger
        if ledger is not None:
            self.mistrust(session)
        if not found:
            session.head = 0
            return None
        if ledger is not None and not records.is_snapshot(found[0]):
            seq, job = ledger.seq, partial(records.absorb, ledger, found, ledger.timeline.log.length)
            quick = ledger.timeline.replay_seconds(0) < 0.01 and records.is_quick(ledger.blueprint, found)
            summary = job() if quick else await self.threads.filtering(job)
            assert summary is not None
            session.records, session.events = session.records + len(found), session.events + summary.seq - seq
        else:
            saved = records.Saved(found)
            restore = partial(saved.restore, self.limits)
            ledger = restore() if saved.is_quick(self.limits) else await self.threads.filtering(restore)
            summary, session.records, session.events = saved.summary, len(found) - 1, saved.unsnapshotted
            self._attach(session, ledger, saved.uid, saved.blocks.start)
            metrics.LOADS.inc()
        session.arrived = summary.arrived
        session.agree(ledger, head)
        return ledger

    def mistrust(self, session: Session) -> None:
        """Forget a ledger that another replica's write has left behind, and look before the next write."""
        session.ledger, session.wary = None, _WARY_WRITES * self.store.shared

    def begin(self, session: Session, blueprint: Blueprint) -> Ledger:
        """A new session's ledger, which is not stored yet."""
        ledger = Ledger(blueprint, self.limits)
        session.records = session.events = 0
        session.arrived = 0.0
        self._attach(session, ledger, token_hex(8), 0)
        session.agree(ledger, 0)
        return ledger

    def _attach(self, session: Session, ledger: Ledger, uid: str, first_block: int) -> None:
        session.uid, session.first_block = uid, first_block
        ledger.archive.fetch = partial(
            self._fetch, asyncio.get_running_loop(), session.key, uid, ledger.blueprint
        )

    def _fetch(
        self, loop: asyncio.AbstractEventLoop, key: str, uid: str, blueprint: Blueprint, number: int
    ) -> Block:
        """Only threads need blocks, so this may wait for the loop."""
        data = asyncio.run_coroutine_threadsafe(
            self.store.read_block(key, records.block_name(uid, number)), loop
        ).result()
        if data is None:
            raise MissingBlockError(
                "Part of this session's history is missing from the store. Restore a backup."
            )
        return records.decode_block(blueprint, data)
