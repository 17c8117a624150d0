"""The likelihood of a history's latest readings, for any noise levels."""

from dataclasses import replace
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from kfengine.belief import parts, prior
from kfengine.errors import Error
from kfengine.fitting.levels import Levels
from kfengine.history import History
from kfengine.kernels import layout
from kfengine.kernels.jit import Floats
from kfengine.limits import NO_LIMITS
from kfengine.playback import Playback
from kfengine.propagation import brief_width
from kfengine.spec.schema import Spec
from kfengine.spec.system import System, build_system
from kfengine.timeline import BLOCK

# A gate as tight as 0.95 would trim good readings, and shrink the noise with each round.
_LOOSEST_GATE = 0.9999


class OutOfTimeError(Exception):
    pass


class Score(NamedTuple):
    """Each predicted reading's log-likelihood and NIS, zero for other events; and how many values."""

    terms: Floats
    nis: Floats
    freedom: int

    @property
    def total(self) -> float:
        return float(self.terms.sum())


class Likelihood:
    """Gates would move with the levels, so they are off. `set_aside` drops what they reject instead."""

    def __init__(self, history: History, levels: Levels, most: int, deadline: float) -> None:
        numbers = history.blocks(history.segment)[-(most // BLOCK + 1) :]
        self._stored = [history.block(number) for number in numbers]
        self._playbacks = [Playback(block) for block in self._stored]
        self._history, self._levels, self.deadline = history, levels, deadline
        self._type = orjson.loads(history.setup)["model"]["type"]
        self.events = sum(block.log.length for block in self._stored)
        first = self._stored[0]
        self.whole = first.before == first.start.time
        self._out = np.empty((self.events, brief_width(history.blueprint.system)))
        self._aside = np.zeros(self.events, bool)

    def setup(self, text: str, numbers: Floats) -> dict[str, Any]:
        setup: dict[str, Any] = orjson.loads(text)
        self._levels.write(setup, numbers, self._type)
        return setup

    def _start(self, system: System) -> Floats:
        """The stored state, less what the guessed levels put into it."""
        first, initial = self._stored[0], self._history.blueprint.spec.initial
        if self.whole and first.start.segment:
            keys = orjson.loads(first.log.entry(0).event.document or "")
            return prior(system, keys.get("state"), keys.get("covariance"), "")
        if self.whole:
            return prior(system, initial and initial.state, initial and initial.covariance, "initial.")
        if any(era.system.nonlinear for playback in self._playbacks for era in playback.eras):
            return first.state.copy()
        state = prior(system, None, None, "")
        parts(system, state).u[:] = parts(system, first.state).u
        return state

    def _run(self, playbacks: list[Playback], numbers: Floats, gated: bool) -> Floats:
        systems: dict[str, System] = {}

        def system_of(text: str) -> System:
            if text not in systems:
                setup = self.setup(text, numbers)
                for sensor in setup["sensors"].values():
                    gate = sensor.pop("gate", None)
                    sensor["gate"] = max(gate, _LOOSEST_GATE) if gate and gated else None
                if len(systems) > 8:
                    systems.clear()
                systems[text] = build_system(Spec.parse(setup), NO_LIMITS)
            return systems[text]

        state, at = self._start(system_of(self._stored[0].setup)), 0
        for playback in playbacks:
            if monotonic() > self.deadline:
                raise OutOfTimeError
            length = playback.block.log.length
            playback.run(state, self._out[at : at + length], system_of, self._history.limits.work)
            at += length
        return self._out

    def score(self, numbers: Floats) -> Score | None:
        """None where the filter cannot run with these levels."""
        try:
            out = self._run(self._playbacks, numbers, gated=False)
        except Error:
            return None
        judged = ~np.isnan(out[:, layout.NIS])
        terms, nis = (np.where(judged, out[:, column], 0.0) for column in (layout.LOG_LIKELIHOOD, layout.NIS))
        return Score(terms, nis, int(self._components[judged].sum()))

    @property
    def _components(self) -> NDArray[np.int64]:
        if not hasattr(self, "_counted"):
            sizes, counts = np.array(self._history.blueprint.reader.sizes), []
            for block in self._stored:
                rows, present = (
                    block.log.rows[: block.log.length],
                    np.append(0, (~np.isnan(block.log.pool)).cumsum()),
                )
                ends = np.minimum(rows[:, layout.OFFSET] + sizes[rows[:, layout.SENSOR]], len(present) - 1)
                counts.append(present[ends] - present[rows[:, layout.OFFSET]])
            self._counted: NDArray[np.int64] = np.concatenate(counts)
        return self._counted

    def set_aside(self, numbers: Floats) -> tuple[int, bool]:
        """Leave out what the gates reject at these levels. Returns how many, and whether that is a change."""
        try:
            out = self._run([Playback(block) for block in self._stored], numbers, gated=True)
        except Error:
            return int(self._aside.sum()), False
        aside = out[:, layout.OUTCOME] == layout.OUTLIER
        changed, self._aside, at = bool((aside != self._aside).any()), aside, 0
        for k, block in enumerate(self._stored if changed else ()):
            log = block.log.copy(0, block.log.length)
            log.rows[: log.length, layout.KIND][aside[at : at + log.length]] = layout.ADVANCE
            self._playbacks[k], at = Playback(replace(block, log=log)), at + log.length
        return int(aside.sum()), changed
