"""A request's events for one session, and their results."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from kfengine import Error
from kfengine.batches import apply_all, refusal
from kfengine.ledger import Ledger
from kfengine.results import ENCODED
from service import metrics

_FORMS = {"full": ENCODED, "diagonal": "diagonal", "none": "none"}


@dataclass(slots=True, eq=False)
class Job:
    """One request's events for one session. Once written, it has a result for each, or else an `error`."""

    id: str
    events: list[Any]
    form: str = "full"
    measurements_only: bool = False
    template: str | None = None
    uid: str | None = None
    results: list[dict[str, Any]] = field(default_factory=list)
    error: Error | None = None

    def misses(self, uid: str) -> bool:
        """Whether it was meant for an earlier session with that id."""
        return self.uid is not None and self.uid != uid

    def advance(self, ledger: Ledger, deadline: float) -> bool:
        """Apply those of the events left that are quick. Returns whether that was all."""
        left = self.events[len(self.results) :] if self.results else self.events
        self.results += apply_all(ledger, left, _FORMS[self.form], self.measurements_only, deadline)
        return len(self.results) == len(self.events)

    def complete(self, ledger: Ledger, objection: Callable[[], Error | None]) -> None:
        """Apply the rest, however slow. Once there is an objection, it refuses those that remain."""
        left = self.events[len(self.results) :]
        self.results += apply_all(ledger, left, _FORMS[self.form], self.measurements_only, None, objection)
        if len(self.results) < len(self.events) and (error := objection()) is not None:
            self.results += [refusal(error, event) for event in self.events[len(self.results) :]]

    def answers(self) -> list[dict[str, Any]]:
        return self.results if self.error is None else [refusal(self.error, event) for event in self.events]


def count(jobs: list[Job]) -> None:
    """Add finished jobs to the metrics."""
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
