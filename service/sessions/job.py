"""A request's events for one session, and their results."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, get_args

from kfengine import Error
from kfengine.answers import Answer, Form
from kfengine.batches import apply_all, refusal
from kfengine.blueprint import Blueprint
from kfengine.ledger import QUICK_SECONDS, Ledger
from kfengine.results import CovarianceForm
from kfengine.runs import run_across

from .. import metrics

_FORMS = {name: Form(name, encoded=True) for name in get_args(CovarianceForm)}


@dataclass(slots=True, eq=False)
class Job:
    """One request's events for one session. Once written, it has a result for each, or else an `error`."""

    id: str
    events: list[Any]
    form: str = "full"
    measurements_only: bool = False
    template: str | None = None
    uid: str | None = None
    results: list[Answer] = field(default_factory=list)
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

    def answers(self) -> list[Answer]:
        return self.results if self.error is None else [refusal(self.error, event) for event in self.events]


def advance_together(jobs: Iterable[tuple[Job, Ledger]]) -> None:
    """Finish those jobs of one event that are quick, and that share a spec with others."""
    groups: dict[tuple[Blueprint, str], list[tuple[Job, Ledger]]] = {}
    for job, ledger in jobs:
        if len(job.events) == 1:
            groups.setdefault((ledger.blueprint, job.form), []).append((job, ledger))
    for (blueprint, form), group in groups.items():
        if len(group) > 1 and len(group) * blueprint.system.event_seconds < QUICK_SECONDS:
            pairs = [(ledger, job.events[0]) for job, ledger in group]
            for place, answer in run_across(blueprint, pairs, _FORMS[form]).items():
                group[place][0].results.append(answer)


def count(jobs: list[Job]) -> None:
    """Add finished jobs to the metrics."""
    applied = 0
    for job in jobs:
        for result in job.results if job.error is None else job.answers():
            if isinstance(result, bytes) or result["status"] == "applied":
                applied += 1
            else:
                metrics.STATUSES[result["status"]].inc()
                if result["status"] == "refused":
                    metrics.REFUSALS.labels(result["error"]["code"]).inc()
    metrics.STATUSES["applied"].inc(applied)
