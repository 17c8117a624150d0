"""Work that would stall the event loop. Each kind has its own threads, so none can crowd another out."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Returned = TypeVar("Returned")


class Pool:
    def __init__(self, size: int, name: str) -> None:
        self.executor = ThreadPoolExecutor(size, name)

    async def __call__(self, job: Callable[..., Returned], *arguments: Any) -> Returned:
        return await asyncio.get_running_loop().run_in_executor(self.executor, job, *arguments)


class Threads:
    def __init__(self) -> None:
        self.filtering, self.querying, self.designing = (
            Pool(32, "filter"),
            Pool(8, "query"),
            Pool(2, "design"),
        )

    def close(self) -> None:
        for pool in vars(self).values():
            pool.executor.shutdown(wait=False, cancel_futures=True)
