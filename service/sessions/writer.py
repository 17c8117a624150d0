"""The way of an event: apply it to its session, commit it, and only then answer and publish."""

import asyncio
import logging
import random
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from functools import partial
from time import monotonic, perf_counter
from typing import Any

from kfengine import Error, InvalidError, TooCostlyError
from kfengine.batches import apply_all, refusal
from kfengine.ledger import Ledger
from kfengine.results import ENCODED
from service import metrics
from service.errors import DamagedError, UnavailableError
from service.sessions.catalog import Catalog, bad_id, contended
from service.sessions.live import Live, MissingBlockError, unknown
from service.sessions.session import Session, is_id
from service.sessions.watchers import Hub
from service.store.base import Write

# How long a request may keep the event loop, and how long it may lose to other replicas.
_TURN_SECONDS, _PATIENCE_SECONDS = 0.005, 15
_JOBS_AT_ONCE = 512
_log = logging.getLogger("kfengine")


@dataclass(slots=True, eq=False)
class Job:
    """One request's events for one session. Once written, it has a result for each, or else an `error`."""

    id: str
    events: list[Any]
    form: str = "full"
    measurements_only: bool = False
    template: str | None = None
    results: list[dict[str, Any]] = field(default_factory=list)
    error: Error | None = None

    def _form(self) -> str:
        return ENCODED if self.form == "full" else self.form

    def advance(self, ledger: Ledger, deadline: float) -> bool:
        """Apply those of the events left that are quick. Returns whether that was all."""
        left = self.events[len(self.results) :] if self.results else self.events
        self.results += apply_all(ledger, left, self._form(), self.measurements_only, deadline)
        return len(self.results) == len(self.events)

    def complete(self, ledger: Ledger, objection: Callable[[], Error | None]) -> None:
        """Apply the rest, however slow. Once there is an objection, it refuses those that remain."""
        left = self.events[len(self.results) :]
        self.results += apply_all(ledger, left, self._form(), self.measurements_only, None, objection)
        if len(self.results) < len(self.events) and (error := objection()) is not None:
            self.results += [refusal(error, event) for event in self.events[len(self.results) :]]

    def answers(self) -> list[dict[str, Any]]:
        return self.results if self.error is None else [refusal(self.error, event) for event in self.events]


class Writer:
    def __init__(self, live: Live, hub: Hub, catalog: Catalog) -> None:
        self._live, self._hub, self._catalog, self._store = live, hub, catalog, live.store
        self._tasks: set[asyncio.Task[None]] = set()
        self._stopping = False

    async def write(self, job: Job) -> list[dict[str, Any]]:
        await self.write_all([job])
        if job.error is not None:
            raise job.error
        return job.results

    async def route(self, events: list[Any], form: str, template: str | None) -> list[dict[str, Any]]:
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
        results = []
        for place in places:
            if isinstance(place, dict):
                results.append(place)
            else:
                job, index = place
                result = job.results[index] if job.error is None else refusal(job.error, job.events[index])
                result["session"] = job.id
                results.append(result)
        return results

    async def write_all(self, jobs: list[Job]) -> None:
        """Finish jobs for different sessions. Those that are in memory, free and quick share one commit."""
        sessions, live = self._live.sessions, self._live
        held: list[tuple[Session, Ledger, Job]] = []
        started: list[asyncio.Task[None]] = []
        others: list[Job] = []
        deadline, committed = perf_counter() + _TURN_SECONDS, False
        try:
            for job in jobs:
                session = sessions.get(job.id)
                if session is None or session.held or session.wary or (ledger := session.ledger) is None:
                    others.append(job)
                    continue
                session.held = True
                held.append((session, ledger, job))
                if not job.advance(ledger, deadline):
                    held.pop()
                    started.append(self._spawn(self._take_turn(session, [job])))
                if perf_counter() > deadline:
                    await asyncio.sleep(0)
                    deadline = perf_counter() + _TURN_SECONDS
            outcomes = await self._commit([(session, ledger) for session, ledger, _ in held]) if held else []
            committed = True
            for (_, _, job), outcome in zip(held, outcomes, strict=True):
                if outcome is False:
                    job.results = []
                    others.append(job)
                else:
                    job.error = None if outcome is True else outcome
        finally:
            for session, _, job in held:
                if not committed:
                    session.ledger = None
                live.release(session, len(job.events) > 1 or session.records % 8 == 0)
        for start in range(0, len(others), _JOBS_AT_ONCE):
            batch = [self._spawn(self._queue(job)) for job in others[start : start + _JOBS_AT_ONCE]]
            await asyncio.shield(asyncio.gather(*batch))
        if started:
            await asyncio.shield(asyncio.gather(*started))
        _count(jobs)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def hurry(self) -> None:
        """Refuse the rest of any long batch, so that the server can stop."""
        self._stopping = True

    async def finish(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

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
                if ledger is None:
                    job.error = unknown(job.id)
                else:
                    await self._apply(session, ledger, job)
            if ledger is None:
                return True
            [outcome] = await self._commit([(session, ledger)])
        finally:
            if reserved and not session.head:
                # Events that were all refused create nothing.
                session.ledger = None
                self._catalog.unreserve()
        if isinstance(outcome, Error):
            raise outcome
        return outcome

    async def _commit(self, held: list[tuple[Session, Ledger]]) -> list[bool | Error]:
        """For each session, True if it is stored. Otherwise it is forgotten: False if stale, or an error."""
        outcomes: list[bool | Error] = [True] * len(held)
        writes: list[Write] = []
        writers, checks = [], []
        for index, (session, ledger) in enumerate(held):
            if (write := session.changes(ledger)) is not None:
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


def _count(jobs: list[Job]) -> None:
    applied = replayed = 0
    for job in jobs:
        for result in job.results if job.error is None else job.answers():
            if (status := result["status"]) == "applied":
                applied += 1
            else:
                metrics.STATUSES[status].inc()
                if status == "refused":
                    metrics.REFUSALS.labels(result["error"]["code"]).inc()
            if "replayed" in result:
                replayed += result["replayed"]
    metrics.STATUSES["applied"].inc(applied)
    if replayed:
        metrics.REPLAYED.inc(replayed)
