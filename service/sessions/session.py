"""One session in memory: its ledger, where its log stands, and whose turn it is."""

import asyncio
import re
from collections import deque
from time import time
from typing import Any

from kfengine.ledger import Ledger

from .. import records
from ..store.base import Write

PREFIX = "s/"
ID_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,127}"
is_id = re.compile(ID_PATTERN).fullmatch
# Records, or events, after which a snapshot makes loading quicker than it makes writing slower.
_MOST_RECORDS, _MOST_EVENTS = 256, 4096


class Session:
    """Whoever holds it may change the ledger, and must commit that or forget the ledger before letting go.

    So everyone else sees only what is stored. `wary` counts down the writes for which another replica is
    expected to have written too. `doomed` asks the holder to make way for a deletion.
    """

    def __init__(self, id: str) -> None:
        self.id, self.key, self.uid = id, PREFIX + id, ""
        self.ledger: Ledger | None = None
        self.head = self.size = self.wary = self.records = self.events = self.first_block = 0
        self.arrived, self.held, self.doomed = 0.0, False, False
        self.jobs: list[Any] = []
        self._turns: deque[asyncio.Future[None]] | None = None
        self._jump: int | None = None
        self._newest: int | None = None

    async def hold(self) -> None:
        if self.held:
            turn = asyncio.get_running_loop().create_future()
            self._turns = self._turns or deque()
            self._turns.append(turn)
            try:
                await turn
            except asyncio.CancelledError:
                if not turn.cancelled():
                    self.let_go()
                raise
        self.held = True

    def let_go(self) -> None:
        while self._turns:
            if not (turn := self._turns.popleft()).done():
                turn.set_result(None)
                return
        self.held, self._turns = False, None

    def agree(self, ledger: Ledger, head: int) -> None:
        """Note that the store now holds just this."""
        self.ledger, self.head, ledger.journal = ledger, head, []
        self._jump, self._newest = ledger.admission.refused_jump, ledger.timeline.newest

    def changes(self, ledger: Ledger, shared: bool) -> Write | None:
        """What stores the ledger's new events, if there is anything to store."""
        if not ledger.journal and (not self.head or ledger.admission.refused_jump == self._jump):
            return None
        if ledger.timeline.newest != self._newest:
            self.arrived = time()
        count = len(ledger.journal or ())
        # A batch that outgrows the window is smaller as a snapshot. But in a `shared` store, a replica that
        # loses a race must not have written blocks. And only the usual snapshots apply `keep`.
        if not self.head or (count > ledger.full and not shared and ledger.blueprint.keep is None):
            return self.snapshot(ledger)
        self.records += 1
        self.events += count
        return Write(self.key, self.head, records.encode_events(ledger, self.arrived))

    def snapshot_due(self, ledger: Ledger) -> bool:
        if self.records < _MOST_RECORDS and self.events < _MOST_EVENTS:
            return False
        # A snapshot rewrites the window, so a large one is taken less often.
        return max(8 * self.records, self.events) >= ledger.timeline.log.length

    def snapshot(self, ledger: Ledger) -> Write:
        archive, names = ledger.archive, records.block_name
        blocks = {
            names(self.uid, n): records.encode_block(ledger.blueprint, block)
            for n, block in archive.held.items()
        }
        dropped = [names(self.uid, number) for number in range(self.first_block, archive.first)]
        return Write(
            self.key,
            self.head,
            records.encode_snapshot(ledger, self.uid, self.arrived),
            True,
            blocks,
            dropped,
        )

    def stored(self, ledger: Ledger, write: Write, head: int) -> None:
        if write.snapshot:
            ledger.archive.held.clear()
            self.records, self.events, self.first_block = 0, 0, ledger.archive.first
        self.agree(ledger, head)
