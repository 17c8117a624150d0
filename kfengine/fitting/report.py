"""A fit from start to finish, and what it could not tell."""

from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np
import orjson

from kfengine.errors import NoEstimateError, NumericalError, UnsupportedError
from kfengine.fitting.levels import Levels
from kfengine.fitting.likelihood import Likelihood, OutOfTimeError
from kfengine.fitting.search import TELLING, Search
from kfengine.history import History
from kfengine.playback import refuse_continuous
from kfengine.spec.schema import Spec

MOST_EVENTS = 100_000
# The search begins on so many, which cost little and get it close.
_FIRST_EVENTS = 1024
_ROUNDS = 6


@dataclass(frozen=True)
class Fit:
    spec: dict[str, Any]
    log_likelihood: float
    converged: bool
    warnings: list[str]

    def to_json(self) -> dict[str, Any]:
        return dict(vars(self))


@np.errstate(all="ignore")
def fit_history(history: History, seconds: float) -> Fit:
    """Fit the levels now in force to the current segment's latest events."""
    refuse_continuous(history.blueprint.system, "Fitting")
    setup = orjson.loads(history.setup)
    levels, deadline = Levels(setup), monotonic() + seconds
    if not len(levels.guess):
        raise UnsupportedError("Every noise is an expression, so there is no level to fit.", "model")
    gated = any("gate" in sensor for sensor in setup["sensors"].values())
    warnings, numbers, converged, aside = list(levels.notes), levels.guess, False, 0
    whole = Likelihood(history, levels, MOST_EVENTS, np.inf)
    stages = (
        [whole]
        if whole.events < 4 * _FIRST_EVENTS
        else [Likelihood(history, levels, _FIRST_EVENTS, np.inf), whole]
    )
    try:
        for stage, likelihood in enumerate(stages):
            for attempt in range(_ROUNDS if gated else 1):
                if attempt or (stage and gated):
                    aside, changed = likelihood.set_aside(numbers)
                    if attempt and not changed:
                        break
                search = Search(likelihood.score, numbers, levels.scales)
                if not search.begin():
                    raise NumericalError(
                        "The filter fails on this history whatever the noise. Check the model.", "model"
                    )
                likelihood.deadline, converged = deadline, False
                if likelihood is whole:
                    _check_enough(search, len(numbers))
                converged, numbers = search.run(near=stage > 0 and attempt == 0), search.numbers
        with suppress(OutOfTimeError):
            warnings += _doubts(search, levels)
    except OutOfTimeError:
        converged = False
        warnings.append(
            f"The search was stopped after {seconds:g} s. These are the best levels that it found."
        )
    if not whole.whole:
        warnings.append(f"Only the latest {whole.events:,} events were used.")
    if aside:
        warnings.append(f"{aside:,} readings that the gates reject at these levels were left out.")
    assert search.best is not None
    spec = Spec.parse(history.blueprint.spec.to_json() | whole.setup(history.setup, search.numbers))
    return Fit(spec.to_json(), search.best.total, converged, warnings)


def _check_enough(search: Search, count: int) -> None:
    assert search.best is not None
    if search.best.freedom <= count:
        raise NoEstimateError(
            f"Fitting {count} levels needs more than {count} values that the filter could predict, but the "
            f"history has {search.best.freedom}. Send more readings."
        )


def _doubts(search: Search, levels: Levels) -> list[str]:
    """Name the levels that the data say little about."""
    doubts, information, units = [], search.information, np.eye(len(search.numbers))
    size = np.sqrt(information.diagonal())
    told = (size > 0.5) | ~levels.scales & (size > 0)
    for i in np.flatnonzero(~told & levels.scales).tolist():
        if abs(search.gain_from(search.numbers + 30 * units[i])) < 1e-6 and size[i] == 0:
            numbers = search.numbers.copy()
            numbers[i] = levels.guess[i]
            if search.gain_from(numbers) > -1e-6:
                search.numbers = numbers
                doubts.append(f"No reading depends on {levels.names[i]}, so it was left as given.")
                continue
        if search.gain_from(search.numbers - 30 * units[i]) > -TELLING:
            doubts.append(f"The data cannot tell {levels.names[i]} from zero.")
        else:
            doubts.append(f"The data fix {levels.names[i]} only roughly.")
    kept = np.flatnonzero(told)
    correlations = information[np.ix_(kept, kept)] / np.outer(size[kept], size[kept])
    inflation = np.linalg.inv(correlations + 1e-12 * np.eye(len(kept))).diagonal()
    tangled = [
        levels.names[i] for i, factor in zip(kept, inflation, strict=True) if factor > max(50, size[i] ** 2)
    ]
    if tangled:
        doubts.append(f"The data cannot tell {' and '.join(tangled)} apart, only their joint effect.")
    if search.best is not None and search.best.nis.sum() < 1e-3 * search.best.freedom:
        doubts.append("The model follows the readings exactly, so they show no noise to measure.")
    return doubts
