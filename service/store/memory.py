"""A store that lasts as long as the process."""

from collections.abc import Sequence
from heapq import nsmallest

from .base import Appended, Store, Write


class MemoryStore(Store):
    def __init__(self) -> None:
        self._logs: dict[str, list[tuple[int, bytes]]] = {}
        self._blocks: dict[str, dict[str, bytes]] = {}
        self._position = 0

    def _head(self, key: str) -> int:
        return self._logs[key][-1][0] if key in self._logs else 0

    def _append(self, write: Write) -> int | None:
        if self._head(write.key) != write.head:
            return None
        self._position += 1
        log = self._logs.setdefault(write.key, [])
        if write.snapshot:
            log.clear()
        log.append((self._position, write.record))
        if write.blocks or write.dropped:
            blocks = self._blocks.setdefault(write.key, {})
            blocks.update(write.blocks)
            for name in write.dropped:
                blocks.pop(name, None)
        return self._position

    async def append(self, writes: Sequence[Write]) -> Sequence[Appended]:
        return [self._append(write) for write in writes]

    def lacks(self, key: str) -> bool:
        return key not in self._logs

    async def read(self, key: str, after: int = 0) -> tuple[int, list[bytes]]:
        return self._head(key), [record for position, record in self._logs.get(key, ()) if position > after]

    async def read_block(self, key: str, name: str) -> bytes | None:
        return self._blocks.get(key, {}).get(name)

    async def delete(self, key: str, head: int) -> bool:
        if self._head(key) != head:
            return False
        self._logs.pop(key, None)
        self._blocks.pop(key, None)
        return True

    async def keys(self, prefix: str, after: str, limit: int) -> list[str]:
        return nsmallest(limit, (key for key in self._logs if key > after and key.startswith(prefix)))

    async def count(self, prefix: str) -> int:
        return sum(key.startswith(prefix) for key in self._logs)

    async def close(self) -> None:
        pass
