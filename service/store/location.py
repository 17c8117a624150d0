"""Choosing a store from the command line."""

import re
from dataclasses import dataclass
from pathlib import Path

from kfengine import InvalidError

from .. import extras
from ..settings import Settings, listed
from .base import Store
from .memory import MemoryStore
from .sqlite import SqliteStore

DEFAULT_FOLDER = Path("kfengine-data")


@dataclass(frozen=True)
class Location:
    """A folder, a cluster, or with neither, memory."""

    folder: Path | None
    nats: list[str]

    @classmethod
    def chosen(cls, data: Path | None, memory: bool, nats: str | None) -> "Location":
        if (data is not None) + memory + bool(nats) > 1:
            raise InvalidError(
                "--data, --memory and --nats (or their variables) each choose the store. Give one."
            )
        return cls(None if memory or nats else data or DEFAULT_FOLDER, listed(nats or ""))

    def __str__(self) -> str:
        return ",".join(re.sub(r"[^/]*@", "", url) for url in self.nats) or str(self.folder or "memory")

    async def open(self, settings: Settings, frozen: bool = False) -> Store:
        if self.nats:
            extras.require("nats", "nats", "--nats")
            from .nats import NatsStore

            return NatsStore(self.nats, settings)
        return MemoryStore() if self.folder is None else SqliteStore(self.folder, frozen)
