"""Work that would stall the event loop. Each kind has its own threads, so none can crowd another out."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from kfengine.engine import families

from ..compiling import finished

# The longest that one piece of work may keep the loop.
QUICK_SECONDS = 0.005
Returned = TypeVar("Returned")


class Pool:
    """With `repeatable`, work that meets a compiling kernel gives its thread up, and later starts again."""

    def __init__(self, size: int, name: str, repeatable: bool) -> None:
        self.executor = ThreadPoolExecutor(size, name, families.MAY_WAIT.set, (not repeatable,))

    async def __call__(self, work: Callable[..., Returned], *arguments: Any) -> Returned:
        while True:
            try:
                return await asyncio.get_running_loop().run_in_executor(self.executor, work, *arguments)
            except families.CompilingError as compiling:
                await finished(compiling)


class Threads:
    def __init__(self) -> None:
        self.filtering = Pool(32, "filter", repeatable=False)
        self.building = Pool(8, "build", repeatable=True)
        self.querying = Pool(8, "query", repeatable=True)
        self.designing = Pool(2, "design", repeatable=True)

    def close(self) -> None:
        for pool in vars(self).values():
            pool.executor.shutdown(wait=False, cancel_futures=True)
