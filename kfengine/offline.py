"""Smoothing and fitting a list of events in one call."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kfengine import errors
from kfengine.fitting import fit_history
from kfengine.history.queries import History
from kfengine.intake.advance import advance
from kfengine.intake.objects import batch_of_events
from kfengine.limits import DEFAULT_LIMITS, Limits
from kfengine.results import Run
from kfengine.spec.blueprint import blueprint_of
from kfengine.spec.schema import Spec
from kfengine.state.window import Window

_AT_ONCE = 10_000


def _history(spec: Spec, events: Iterable[Mapping[str, Any]], limits: Limits) -> History:
    """All the events count here, so the window is as wide as can be, and a refusal is raised."""
    if not isinstance(events, Iterable) or isinstance(events, Mapping | str):
        raise errors.InvalidError("events takes a list of events.", "events")
    document = spec.to_json() | {"rewind": 100_000, "keep": None, "max_gap": 9e9}
    window, events = Window(blueprint_of(document, limits), limits), list(events)
    done = 0
    while done < len(events):
        batch = batch_of_events(window.blueprint, events[done : done + _AT_ONCE])
        batch.address([window], full=False)
        advance(batch)
        for index, error in batch.errors.items():
            raise type(error)(f"Event {done + index}: {error.detail}", error.field)
        done += int(batch.finished().sum())
    return History(window)


def smooth(
    spec: Spec | Mapping[str, Any], events: Iterable[Mapping[str, Any]], *, limits: Limits = DEFAULT_LIMITS
) -> Run:
    """The estimate at each stored event, by segment and then time, given all of its segment's events."""
    history = _history(Spec.parse(spec), events, limits)
    runs = [history.run(smooth=True, segment=segment) for segment in range(history.segment + 1)]
    runs = [run for run in runs if len(run.times)] or runs
    if len(runs) == 1:
        return runs[0]
    columns = {key: [vars(run)[key] for run in runs] for key in vars(runs[0])}
    widest = max(array.shape[1] for array in columns["innovations"])
    columns["innovations"] = [
        np.pad(array, ((0, 0), (0, widest - array.shape[1])), constant_values=np.nan)
        for array in columns["innovations"]
    ]
    del columns["errors"]
    statuses = [status for part in columns.pop("statuses") for status in part]
    return Run(statuses=statuses, **{key: np.concatenate(parts) for key, parts in columns.items()})  # type: ignore[arg-type]


def fit(
    spec: Spec | Mapping[str, Any],
    events: Iterable[Mapping[str, Any]],
    *,
    seconds: float = 60.0,
    limits: Limits = DEFAULT_LIMITS,
) -> dict[str, Any]:
    """The likeliest noise levels for the events: `spec`, `log_likelihood`, `converged`, `warnings`."""
    spec = Spec.parse(spec)
    report = fit_history(_history(spec, events, limits), seconds).to_json()
    report["spec"] = spec.to_json() | {key: report["spec"][key] for key in ("model", "sensors")}
    return report
