"""Taking jobs through their sessions in turn. None is answered before it is committed."""

import asyncio
import logging
import random
from collections.abc import Coroutine
from functools import partial
from time import monotonic, perf_counter
from typing import Any

from kfengine import Error, InvalidError, TooCostlyError
from kfengine.answers import Answer, labelled
from kfengine.batches import refusal
from kfengine.ledger import Ledger

from ..errors import UnavailableError, UnknownSessionError
from .catalog import Catalog, bad_id, contended
from .committer import Committer
from .job import Job, advance_together, count
from .live import Live, MissingBlockError, unknown
from .session import Session, is_id
from .watchers import Hub

# How long a request may keep the event loop, and how long it may lose to other replicas.
_TURN_SECONDS, _PATIENCE_SECONDS = 0.005, 15
_JOBS_AT_ONCE, _JOBS_TOGETHER = 512, 128
_log = logging.getLogger("kfengine")


class Writer:
    def __init__(self, live: Live, hub: Hub, catalog: Catalog) -> None:
        self._live, self._catalog, self._committer = live, catalog, Committer(live, hub, self._spawn)
        self._tasks: set[asyncio.Task[None]] = set()
        self._stopping = False

    async def write(self, job: Job) -> list[Answer]:
        await self.write_all([job])
        if job.error is not None:
            raise job.error
        return job.results

    async def route(self, events: list[Any], form: str, template: str | None) -> list[Answer]:
        """Send each event to the session that it names, and answer them in order."""
        jobs: dict[str, Job] = {}
        places: list[tuple[Job, int] | dict[str, Any]] = []
        for event in events:
            id = event.pop("session", None) if type(event) is dict else None
            if type(id) is str and ((job := jobs.get(id)) is not None or is_id(id)):
                if job is None:
                    job = jobs[id] = Job(id, [], form, False, template)
                places.append((job, len(job.events)))
                job.events.append(event)
            else:
                absent = InvalidError(
                    'session is required here, as in {"session": "tank", "value": 1}.', "session"
                )
                places.append(refusal(absent if id is None else bad_id(id, "session"), event))
        await self.write_all(list(jobs.values()))
        for job in jobs.values():
            if isinstance(job.error, UnknownSessionError):
                job.error = UnknownSessionError(job.error.detail, "session")
        results: list[Answer] = []
        for place in places:
            if isinstance(place, dict):
                results.append(place)
            else:
                job, index = place
                result = job.results[index] if job.error is None else refusal(job.error, job.events[index])
                results.append(labelled(result, "session", job.id))
        return results

    def _hold_free(self, jobs: list[Job], others: list[Job]) -> dict[Job, tuple[Session, Ledger]]:
        """Hold the sessions that are in memory and free. The remaining jobs go to `others`."""
        sessions, held = self._live.sessions, {}
        for job in jobs:
            session = sessions.get(job.id)
            if (
                session is None
                or session.held
                or session.wary
                or (ledger := session.ledger) is None
                or job.misses(session.uid)
            ):
                others.append(job)
            else:
                session.held, held[job] = True, (session, ledger)
        return held

    async def write_all(self, jobs: list[Job]) -> None:
        """Finish jobs for different sessions. Those that are in memory, free and quick share one commit."""
        held: dict[Job, tuple[Session, Ledger]] = {}
        started: list[asyncio.Task[None]] = []
        others: list[Job] = []
        deadline, committed = perf_counter() + _TURN_SECONDS, False
        try:
            for start in range(0, len(jobs), _JOBS_TOGETHER):
                held |= (free := self._hold_free(jobs[start : start + _JOBS_TOGETHER], others))
                if len(free) > 1:
                    advance_together((job, ledger) for job, (_, ledger) in free.items())
                for job, (session, ledger) in free.items():
                    if not job.results and not job.advance(ledger, deadline):
                        del held[job]
                        started.append(self._spawn(self._take_turn(session, [job])))
                    if perf_counter() > deadline:
                        await asyncio.sleep(0)
                        deadline = perf_counter() + _TURN_SECONDS
            outcomes = await self._committer.commit(list(held.values())) if held else []
            committed = True
            for job, outcome in zip(held, outcomes, strict=True):
                if outcome is False:
                    job.results = []
                    others.append(job)
                else:
                    job.error = None if outcome is True else outcome
        finally:
            for job, (session, _) in held.items():
                if not committed:
                    session.ledger = None
                self._live.release(session, len(job.events) > 1 or session.records % 8 == 0)
        for start in range(0, len(others), _JOBS_AT_ONCE):
            batch = [self._spawn(self._queue(job)) for job in others[start : start + _JOBS_AT_ONCE]]
            await asyncio.shield(asyncio.gather(*batch))
        if started:
            await asyncio.shield(asyncio.gather(*started))
        count(jobs)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def hurry(self) -> None:
        """Refuse the rest of any long batch, so that the server can stop."""
        self._stopping = True

    async def finish(self) -> None:
        give_up = monotonic() + _PATIENCE_SECONDS
        while self._tasks and monotonic() < give_up:
            await asyncio.wait(self._tasks, timeout=1)

    async def _queue(self, job: Job) -> None:
        """Wait for the session. Whoever gets it first does all the jobs that are waiting, in one commit."""
        session = self._live.find(job.id)
        session.jobs.append(job)
        await session.hold()
        jobs, session.jobs = session.jobs, []
        await self._take_turn(session, jobs)

    async def _take_turn(self, session: Session, jobs: list[Job]) -> None:
        """Finish the jobs on a held session, and let it go."""
        give_up, attempt = monotonic() + _PATIENCE_SECONDS, 0
        try:
            while jobs:
                try:
                    if await self._attempt(session, jobs):
                        break
                except MissingBlockError:
                    if attempt > 1:
                        raise
                session.ledger, attempt = None, attempt + 1
                for job in jobs:
                    job.results, job.error = [], None
                if monotonic() > give_up:
                    raise contended()
                await asyncio.sleep(random.uniform(0, 0.001 * min(attempt - 1, 10)))
        except Exception as error:
            session.ledger = None
            if not isinstance(error, Error):
                _log.exception("A write failed")
                error = UnavailableError(
                    "The server failed on this request, and stored none of it. See its log."
                )
            for job in jobs:
                job.error = error
        finally:
            self._live.release(session)

    def _objection(self, session: Session, began: float) -> Error | None:
        if session.doomed:
            return unknown(session.id)
        if self._stopping:
            return UnavailableError("The server is stopping. Send this again.")
        if monotonic() - began > (limit := self._live.settings.max_batch_seconds):
            return TooCostlyError(
                f"The events before this one took the limit of {limit:g} s. Send this again."
            )
        return None

    async def _apply(self, session: Session, ledger: Ledger, job: Job) -> None:
        """In turns on the event loop for as long as that makes headway, and then in a thread."""
        objection, done = partial(self._objection, session, monotonic()), -1
        while len(job.results) > done and objection() is None:
            done = len(job.results)
            if job.advance(ledger, perf_counter() + _TURN_SECONDS):
                return
            await asyncio.sleep(0)
        await self._live.threads.filtering(job.complete, ledger, objection)

    async def _attempt(self, session: Session, jobs: list[Job]) -> bool:
        """False if another replica wrote first."""
        live, ledger, reserved = self._live, session.ledger, False
        if ledger is None or (session.wary and not ledger.journal and not jobs[0].results):
            ledger = await live.refresh(session)
        try:
            for job in jobs:
                if ledger is None and job.template is not None:
                    blueprint = await self._catalog.template(job.template)
                    await self._catalog.reserve()
                    ledger, reserved = live.begin(session, blueprint), True
                if ledger is None or job.misses(session.uid):
                    job.error = unknown(job.id)
                else:
                    await self._apply(session, ledger, job)
            if ledger is None:
                return True
            [outcome] = await self._committer.commit([(session, ledger)])
        finally:
            if reserved and not session.head:
                # Events that were all refused create nothing.
                session.ledger = None
                self._catalog.unreserve()
        if isinstance(outcome, Error):
            raise outcome
        return outcome
