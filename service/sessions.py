"""Live sessions. All of this runs on the event loop, so writers never interleave within a batch."""

import asyncio
import re
import reprlib
from typing import Any

from kfengine import Error, Filter, InvalidError, Limits, Spec
from kfengine.results import CovarianceForm

ID_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,127}"


class UnknownSessionError(Error):
    code = "unknown_session"


class ConflictError(Error):
    code = "conflict"


class Session:
    """A filter and its listeners. Each listener is only a flag, so none can hold a writer up."""

    def __init__(self, id: str, filter: Filter) -> None:
        self.id, self.filter = id, filter
        self.watchers: set[asyncio.Event] = set()
        self.deleted = asyncio.Event()

    def apply(
        self, events: list[Any], covariance: CovarianceForm, measurements_only: bool = False
    ) -> list[dict[str, Any]]:
        before = self.filter.seq
        results = self.filter.apply_all(events, covariance, measurements_only)
        if self.filter.seq != before:
            for changed in self.watchers:
                changed.set()
        return results

    def to_json(self) -> dict[str, Any]:
        kf = self.filter
        return {"id": self.id, "spec": kf.spec.to_json(), "states": kf.states, "seq": kf.seq, "time": kf.time}


class Sessions:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._sessions: dict[str, Session] = {}

    def create(self, id: str, document: Any) -> tuple[Session, bool]:
        """The session, and whether it is new."""
        if not re.fullmatch(ID_PATTERN, id):
            raise InvalidError(f"id {reprlib.repr(id)} must match {ID_PATTERN}. Choose another.", "id")
        session = Session(id, Filter(Spec.parse(document), self._limits))
        existing = self._sessions.setdefault(id, session)
        if (existing.filter.spec, existing.filter.states) != (session.filter.spec, session.filter.states):
            raise ConflictError(
                f"Session {id} exists with another spec. Delete it, or choose another id.", "id"
            )
        return existing, existing is session

    def get(self, id: str) -> Session:
        if id not in self._sessions:
            raise UnknownSessionError(f"There is no session {reprlib.repr(id)}. Create it with PUT.", "id")
        return self._sessions[id]

    def delete(self, id: str) -> None:
        self.get(id).deleted.set()
        del self._sessions[id]

    def page(self, prefix: str, after: str, limit: int) -> tuple[list[Session], str | None]:
        ids = sorted(id for id in self._sessions if id > after and id.startswith(prefix))
        return [self._sessions[id] for id in ids[:limit]], ids[limit - 1] if len(ids) > limit else None
