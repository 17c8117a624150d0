"""Creating, describing, listing and deleting sessions and templates."""

import math
import reprlib
from time import monotonic, time
from typing import Any

import orjson

from kfengine import InvalidError
from kfengine.blueprint import Blueprint, blueprint_from_text, blueprint_of, is_built
from kfengine.clock import from_nanoseconds
from kfengine.geodesy import Point
from kfengine.limits import NO_LIMITS

from .. import records
from ..errors import (
    ConflictError,
    DamagedError,
    TooManySessionsError,
    UnavailableError,
    UnknownSessionError,
    UnknownTemplateError,
)
from ..store.base import Write
from .live import Live, unknown
from .session import ID_PATTERN, PREFIX, is_id
from .watchers import Hub

TEMPLATES = "t/"
# How long a count of sessions serves, where other replicas change it too.
_RECOUNT_SECONDS = 30
_ATTEMPTS = 50


def bad_id(id: Any, field: str = "id") -> InvalidError:
    return InvalidError(
        f"{field} {reprlib.repr(id)} must be text that matches {ID_PATTERN}. Choose another.", field
    )


def contended() -> UnavailableError:
    return UnavailableError("Other replicas keep changing this first. Try again.")


def _describe(id: str, blueprint: Blueprint, summary: records.Summary) -> dict[str, Any]:
    newest = None if summary.newest is None else from_nanoseconds(summary.newest, blueprint.unit)
    document = {"id": id, "spec": orjson.Fragment(blueprint.text), "states": blueprint.system.states}
    origin = {} if summary.origin is None else {"origin": Point._make(summary.origin).to_json()}
    return document | {"seq": summary.seq, "time": newest, "segment": summary.segment} | origin


class Catalog:
    def __init__(self, live: Live, hub: Hub) -> None:
        self._live, self._hub, self._store = live, hub, live.store
        self._count, self._counted = 0, -math.inf

    async def _blueprint(self, document: Any) -> Blueprint:
        return await self._live.threads.filtering(blueprint_of, document, self._live.limits)

    async def _stored_blueprint(self, text: str) -> Blueprint:
        for limits in (self._live.limits, NO_LIMITS):
            if is_built(text, limits):
                return blueprint_from_text(text, limits)
        return await self._live.threads.filtering(blueprint_from_text, text, NO_LIMITS)

    async def reserve(self) -> None:
        """Count a session that is about to be created. `unreserve` if it is not."""
        if monotonic() - self._counted > (_RECOUNT_SECONDS if self._store.shared else 1e18):
            self._counted = monotonic()
            self._count = await self._store.count(PREFIX)
        if self._count >= (limit := self._live.settings.max_sessions):
            raise TooManySessionsError(f"There are {limit} sessions, which is the limit. Delete some.", "id")
        self._count += 1

    def unreserve(self) -> None:
        self._count -= 1

    async def create(self, id: str, document: Any) -> tuple[dict[str, Any], bool]:
        """The session, and whether it is new."""
        if not is_id(id):
            raise bad_id(id)
        blueprint, live = await self._blueprint(document), self._live
        async with live.holding(id) as session:
            for _ in range(_ATTEMPTS):
                if (ledger := await live.refresh(session)) is not None:
                    old = ledger.blueprint
                    if (old.spec, old.system.states) != (blueprint.spec, blueprint.system.states):
                        raise ConflictError(
                            f"Session {id} exists with another spec. Delete it, or choose another id.", "id"
                        )
                    return _describe(id, old, records.Summary(*records.summary_of(ledger, 0))), False
                await self.reserve()
                ledger, head = live.begin(session, blueprint), None
                session.arrived, session.ledger = time(), None
                try:
                    [head] = await self._store.append([write := session.snapshot(ledger)])
                finally:
                    if not isinstance(head, int):
                        self.unreserve()
                if isinstance(head, UnavailableError):
                    raise head
                if head is not None:
                    session.stored(ledger, write, head)
                    self._hub.publish(session, ledger)
                    return _describe(id, blueprint, records.Summary(*records.summary_of(ledger, 0))), True
        raise contended()

    async def describe(self, id: str) -> dict[str, Any]:
        """Without loading the session, or waiting for whoever is writing to it."""
        session = self._live.sessions.get(id)
        if session is not None and session.ledger is not None and not (session.held or self._store.shared):
            return _describe(
                id, session.ledger.blueprint, records.Summary(*records.summary_of(session.ledger, 0))
            )
        _, found = await self._store.read(PREFIX + id) if is_id(id) else (0, [])
        if not found:
            raise unknown(id)
        saved = records.Saved(found)
        return _describe(id, await self._stored_blueprint(saved.spec), saved.summary)

    async def delete(self, id: str) -> None:
        """Works on a damaged session too, since it reads none of it."""
        self._live.find(id).doomed = True
        async with self._live.holding(id) as session:
            session.ledger, session.doomed = None, False
            if not (is_id(id) and await self._remove(session.key)):
                raise unknown(id)
            self.unreserve()
            self._hub.deleted(id)

    async def _remove(self, key: str) -> bool:
        for _ in range(_ATTEMPTS):
            head = await self._store.head(key)
            if not head or await self._store.delete(key, head):
                return bool(head)
        raise contended()

    async def names(self, kind: str, prefix: str, after: str, limit: int) -> tuple[list[str], str | None]:
        """A page of ids or of template names, and the cursor for the next."""
        if after and not is_id(after):
            raise InvalidError("cursor must be the `next` of an earlier page.", "cursor")
        if prefix and not is_id(prefix):
            return [], None
        names = [key[len(kind) :] for key in await self._store.keys(kind + prefix, kind + after, limit + 1)]
        return names[:limit], names[limit - 1] if len(names) > limit else None

    async def page(self, prefix: str, after: str, limit: int) -> dict[str, Any]:
        ids, following = await self.names(PREFIX, prefix, after, limit)
        items = []
        for id in ids:
            try:
                items.append(await self.describe(id))
            except DamagedError as error:
                items.append({"id": id, "error": error.to_json()})
            except UnknownSessionError:
                continue
        return {"items": items, "next": following}

    async def put_template(self, name: str, document: Any) -> tuple[Blueprint, bool]:
        """Sessions keep the spec that they were made with, so a template may be replaced."""
        if not is_id(name):
            raise bad_id(name, "name")
        blueprint, key, limit = (
            await self._blueprint(document),
            TEMPLATES + name,
            self._live.settings.max_templates,
        )
        for _ in range(_ATTEMPTS):
            head = await self._store.head(key)
            if not head and await self._store.count(TEMPLATES) >= limit:
                raise TooManySessionsError(
                    f"There are {limit} templates, which is the limit. Delete some.", "name"
                )
            [outcome] = await self._store.append(
                [Write(key, head, records.seal(records.TEMPLATE, blueprint.text.encode()), True)]
            )
            if isinstance(outcome, UnavailableError):
                raise outcome
            if outcome is not None:
                return blueprint, not head
        raise contended()

    async def template(self, name: str) -> Blueprint:
        _, found = await self._store.read(TEMPLATES + name) if is_id(name) else (0, [])
        if not found:
            raise _no_template(name)
        return await self._stored_blueprint(records.unseal(found[0], records.TEMPLATE).decode())

    async def delete_template(self, name: str) -> None:
        if not (is_id(name) and await self._remove(TEMPLATES + name)):
            raise _no_template(name)


def _no_template(name: str) -> UnknownTemplateError:
    return UnknownTemplateError(f"There is no template {reprlib.repr(name)}. Create it with PUT.", "template")
