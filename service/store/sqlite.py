"""The default store: one SQLite file, in which all the writes that are waiting share a commit."""

import asyncio
import logging
import sqlite3
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

from .. import metrics
from ..errors import DamagedError, UnavailableError
from . import folder
from .base import Appended, Store, Write

# Handing a commit to a thread costs more than a fast disk takes for it.
_QUICK_SECONDS, _QUICK_BYTES = 0.001, 2**19
_ROWS_AT_ONCE, _KNOWN_HEADS = 64, 200_000
_log = logging.getLogger("kfengine")


class SqliteStore(Store):
    """Statements run on the event loop: in a thread, each would queue for the interpreter's lock.

    With `frozen` it only reads, as of one moment, and may do so beside a running server.
    """

    def __init__(self, directory: Path, frozen: bool = False) -> None:
        self._path = path = directory / folder.DATABASE
        self._lock = None if frozen else folder.take(directory)
        try:
            if not folder.check(path, idle=not frozen):
                if frozen:
                    raise UnavailableError(f"There is no {path}. Give --data the server's folder.")
                folder.create(path)
            self._connect(frozen)
        except BaseException:
            self._release()
            raise
        self._heads: dict[str, int] = {}
        self._waiting: list[tuple[Callable[[], Any], asyncio.Future[Any]]] = []
        self._flusher: asyncio.Task[None] | None = None
        self._thread = ThreadPoolExecutor(1, "commit")
        self._durations = deque([1.0], maxlen=9)
        self._bytes, self._failing = 0, False

    def _connect(self, frozen: bool) -> None:
        try:
            if frozen:
                self._writer = self._reader = folder.read_only(self._path)
                self._reader.execute("BEGIN")
            else:
                self._writer = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
                for pragma in ("journal_mode=WAL", "synchronous=FULL", "fullfsync=ON", "cache_size=-32768"):
                    self._writer.execute(f"PRAGMA {pragma}")
                self._writer.execute(f"PRAGMA journal_size_limit={32 * 2**20}")
                self._reader = sqlite3.connect(self._path, isolation_level=None)
            self._position: int = self._reader.execute(
                "SELECT coalesce(max(position), 0) FROM records"
            ).fetchone()[0]
        except sqlite3.Error as error:
            raise self._explained(error) from None

    def _explained(self, error: sqlite3.Error) -> UnavailableError | DamagedError:
        if type(error) is sqlite3.DatabaseError:
            return DamagedError(f"The database is damaged: {error}. Restore a backup.")
        return UnavailableError(
            f"The store cannot be used: {error}. Try again once its disk has room and works."
        )

    def _head(self, key: str) -> int:
        if (head := self._heads.get(key)) is None:
            query = "SELECT coalesce(max(position), 0) FROM records WHERE key = ?"
            head = int(self._writer.execute(query, (key,)).fetchone()[0])
        return head

    def _append(self, writes: Sequence[Write]) -> list[Appended]:
        run, heads = self._writer.execute, self._heads
        outcomes: list[Appended] = []
        rows: list[Any] = []
        if len(heads) > _KNOWN_HEADS:
            heads.clear()
        for key, head, record, snapshot, blocks, dropped in writes:
            if self._head(key) != head:
                outcomes.append(None)
                continue
            if not head:
                run("INSERT INTO logs VALUES (?)", (key,))
            elif snapshot:
                run("DELETE FROM records WHERE key = ?", (key,))
            if blocks or dropped:
                for name, block in blocks.items():
                    run("INSERT OR REPLACE INTO blocks VALUES (?, ?, ?)", (key, name, block))
                    self._bytes += len(block)
                for name in dropped:
                    run("DELETE FROM blocks WHERE key = ? AND name = ?", (key, name))
            self._position = heads[key] = self._position + 1
            self._bytes += len(record)
            rows += self._position, key, record
            outcomes.append(self._position)
        for start in range(0, len(rows), 3 * _ROWS_AT_ONCE):
            values = rows[start : start + 3 * _ROWS_AT_ONCE]
            run("INSERT INTO records VALUES (?, ?, ?)" + ", (?, ?, ?)" * (len(values) // 3 - 1), values)
        return outcomes

    def _delete(self, key: str, head: int) -> bool:
        if self._head(key) != head:
            return False
        for table in ("logs", "records", "blocks"):
            self._writer.execute(f"DELETE FROM {table} WHERE key = ?", (key,))
        self._heads.pop(key, None)
        return True

    def _commit(self) -> None:
        start = perf_counter()
        self._writer.execute("COMMIT")
        self._durations.append(perf_counter() - start)

    async def _flush(self) -> None:
        while self._waiting:
            changes, self._waiting, self._bytes, start = self._waiting, [], 0, perf_counter()
            try:
                self._writer.execute("BEGIN IMMEDIATE")
                results = [change() for change, _ in changes]
                if (
                    self._bytes < _QUICK_BYTES
                    and sorted(self._durations)[len(self._durations) // 2] < _QUICK_SECONDS
                ):
                    self._commit()
                else:
                    await asyncio.get_running_loop().run_in_executor(self._thread, self._commit)
            except sqlite3.Error as error:
                self._recover(error)
                for _, future in changes:
                    if not future.done():
                        future.set_exception(self._explained(error))
                continue
            self._failing = False
            metrics.COMMITS.observe(perf_counter() - start)
            for (_, future), result in zip(changes, results, strict=True):
                if not future.done():
                    future.set_result(result)
        self._flusher = None

    def _recover(self, error: sqlite3.Error) -> None:
        if not self._failing:
            _log.error("Writes are failing", extra={"cause": str(error)})
        self._failing = True
        self._heads.clear()
        metrics.STORE_FAILURES.inc()
        with suppress(sqlite3.Error):
            self._writer.rollback()
            # On a full disk, this lets the log start again in the room that it already has.
            self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def _change(self, change: Callable[[], Any]) -> asyncio.Future[Any]:
        loop = asyncio.get_running_loop()
        self._waiting.append((change, future := loop.create_future()))
        if self._flusher is None:
            self._flusher = loop.create_task(self._flush())
        return future

    async def append(self, writes: Sequence[Write]) -> Sequence[Appended]:
        outcomes: list[Appended] = await self._change(lambda: self._append(writes))
        return outcomes

    async def delete(self, key: str, head: int) -> bool:
        return bool(await self._change(lambda: self._delete(key, head)))

    def _select(self, query: str, *values: Any) -> list[Any]:
        try:
            return self._reader.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise self._explained(error) from None

    async def read(self, key: str, after: int = 0) -> tuple[int, list[bytes]]:
        query = "SELECT position, data FROM records WHERE key = ? AND position >= ? ORDER BY position"
        rows = self._select(query, key, after)
        return rows[-1][0] if rows else 0, [data for position, data in rows if position > after]

    async def read_block(self, key: str, name: str) -> bytes | None:
        rows = self._select("SELECT data FROM blocks WHERE key = ? AND name = ?", key, name)
        return bytes(rows[0][0]) if rows else None

    async def keys(self, prefix: str, after: str, limit: int) -> list[str]:
        query = "SELECT key FROM logs WHERE key >= ? AND key < ? AND key != ? ORDER BY key LIMIT ?"
        return [key for (key,) in self._select(query, max(prefix, after), prefix + "\x7f", after, limit)]

    async def count(self, prefix: str) -> int:
        [(count,)] = self._select(
            "SELECT count(*) FROM logs WHERE key >= ? AND key < ?", prefix, prefix + "\x7f"
        )
        return int(count)

    def _release(self) -> None:
        if self._lock is not None:
            self._lock.release()

    async def close(self) -> None:
        if self._flusher is not None:
            await self._flusher
        self._thread.shutdown()
        self._reader.close()
        self._writer.close()
        self._release()
