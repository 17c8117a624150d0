"""A fit from start to finish, and what it could not tell."""

from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np

from kfengine.errors import InvalidError, NoEstimateError, NumericalError, UnsupportedError
from kfengine.fitting.levels import Levels
from kfengine.fitting.likelihood import Likelihood, OutOfTimeError
from kfengine.fitting.search import TELLING, Search
from kfengine.history.playback import refuse_continuous
from kfengine.history.queries import History
from kfengine.kernels.jit import Floats
from kfengine.limits import NO_LIMITS
from kfengine.spec.schema import Spec
from kfengine.spec.system import shared_system
from kfengine.state.blocks import BLOCK

MOST_EVENTS = 100_000
_ROUNDS = 6


@dataclass(frozen=True)
class Fit:
    spec: dict[str, Any]
    log_likelihood: float
    converged: bool
    warnings: list[str]

    def to_json(self) -> dict[str, Any]:
        return dict(vars(self))


class _Fitter:
    """`search` is the latest on the true likelihood, and holds the best levels so far if time runs out."""

    def __init__(self, levels: Levels, gated: bool, nonlinear: bool, deadline: float) -> None:
        self._levels, self._gated, self._nonlinear, self._deadline = levels, gated, nonlinear, deadline
        self.search: Search | None = None
        self.outliers = 0

    def _climb(self, likelihood: Likelihood, numbers: Floats, warm: bool) -> tuple[Search, bool]:
        search = Search(likelihood.score, numbers, self._levels.scales)
        if not search.begin(*[self._levels.guess] * warm):
            raise NumericalError(
                "The filter fails or crawls on this history whatever the noise. Check the model.", "model"
            )
        self.search, likelihood.deadline = search, self._deadline
        return search, search.run(warm)

    def _roughly(self, likelihood: Likelihood) -> tuple[Search, bool]:
        search, converged = self._climb(likelihood, self._levels.guess, warm=False)
        if self._nonlinear:
            # A filter that has lost its track has peaks of its own, so try once more with livelier dynamics.
            lively = np.array([name.startswith("model") for name in self._levels.names])
            again = self._climb(
                likelihood, np.where(lively, 0.0, search.numbers - 5 * self._levels.scales), False
            )
            search, converged = max((search, converged), again, key=lambda pair: pair[0].total)
            self.search = search
        return search, converged

    def _robustly(self, likelihood: Likelihood, numbers: Floats) -> Floats:
        """Outliers inflate a plain fit until they hide in it. This finds levels at which they stand out."""
        searches = [
            Search(likelihood.robust_score, start, self._levels.scales)
            for start in (self._levels.guess, numbers)
        ]
        for search in searches:
            if search.begin():
                search.roam()
        return max(searches, key=lambda search: search.total).numbers

    def run(self, first: Likelihood, whole: Likelihood) -> bool:
        """Returns whether it converged."""
        search, converged = self._roughly(first)
        numbers = self._robustly(first, search.numbers) if self._gated else search.numbers
        for attempt in range(_ROUNDS):
            self.outliers, changed = whole.set_aside(numbers) if self._gated else (0, False)
            if not changed and (attempt or first is whole):
                return converged
            search, converged = self._climb(whole, numbers, warm=True)
            moved, numbers = (
                np.abs(search.numbers - numbers) * np.sqrt(search.information.diagonal()),
                search.numbers,
            )
        # A reading on a gate's edge may go in and out for ever, to no effect.
        return converged and bool(moved.max() < 1)


@np.errstate(all="ignore")
def fit_history(history: History, seconds: float, every_segment: bool = False) -> Fit:
    """Fit the levels now in force to the current segment's latest events, or to all of every segment's.

    The search begins on a few of them, which cost little and get it close.
    """
    if not isinstance(seconds, int | float) or not seconds >= 0:
        raise InvalidError(f"seconds takes a number, zero or more, but got {seconds!r}.", "seconds")
    refuse_continuous(history.blueprint.system, "Fitting")
    history.blueprint.system.refuse_bank("Fitting")
    setup = history.setup.document()
    levels, gated = Levels(setup), any("gate" in sensor for sensor in setup["sensors"].values())
    if not len(levels.guess):
        raise UnsupportedError("Every noise is an expression, so there is no level to fit.", "model")
    fitter = _Fitter(levels, gated, shared_system(history.setup, NO_LIMITS).nonlinear, monotonic() + seconds)
    segments = range(0 if every_segment else history.segment, history.segment + 1)
    blocks = [number for segment in segments for number in history.blocks(segment)]
    used = blocks if every_segment else blocks[-(MOST_EVENTS // BLOCK + 1) :]
    whole, warnings, converged = Likelihood(history, used, levels, seconds), list(levels.notes), False
    few = used[-2:] if len(segments) == 1 else used[:: whole.events // (2 * BLOCK) + 1]
    first = whole if whole.events < 4 * BLOCK else Likelihood(history, few, levels, seconds)
    try:
        converged = fitter.run(first, whole)
        assert fitter.search is not None
        with suppress(OutOfTimeError):
            warnings += _doubts(fitter.search, levels)
    except OutOfTimeError:
        warnings.append(
            f"The search was stopped after {seconds:g} s. These are the best levels that it found."
        )
    assert fitter.search is not None
    _check_enough(fitter.search, len(levels.guess))
    if len(used) < len(blocks):
        warnings.append(f"Only the latest {whole.events:,} events were used.")
    if any(levels.differ_in(each.document()) for each in whole.setups):
        warnings.append(
            "Model events changed the noise during this history, but one set of levels was fitted to it all."
        )
    if fitter.outliers:
        warnings.append(f"{fitter.outliers:,} readings that the gates reject at these levels were left out.")
    spec = Spec.parse(history.blueprint.spec.to_json() | whole.setup(history.setup, fitter.search.numbers))
    return Fit(spec.to_json(), fitter.search.total, converged, warnings)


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
