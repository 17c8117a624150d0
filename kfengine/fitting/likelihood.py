"""The likelihood of a history's latest readings, for any noise levels."""

from dataclasses import replace
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from kfengine.errors import Error, TooCostlyError
from kfengine.fitting.levels import Levels
from kfengine.history.playback import Playback
from kfengine.history.queries import History
from kfengine.kernels.common import layout
from kfengine.kernels.common.events import ADVANCE, RECOVER
from kfengine.kernels.jit import Floats
from kfengine.limits import NO_LIMITS
from kfengine.spec.prior import parts, prior
from kfengine.spec.schema import Spec
from kfengine.spec.setup import Setup
from kfengine.spec.system import System, build_system
from kfengine.state.blocks import Block

# A gate as tight as 0.95 would trim good readings, and shrink the noise with each round.
_LOOSEST_GATE = 0.9999
# Student's degrees of freedom.
_TAILS = 4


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

    def __init__(self, history: History, numbers: list[int], levels: Levels, seconds: float) -> None:
        """For those blocks, which may come from several segments."""
        self._stored = [history.block(number) for number in numbers]
        self._originals = [Playback(block) for block in self._stored]
        self._playbacks = list(self._originals)
        self.setups = {era.setup for playback in self._originals for era in playback.eras}
        self._integrates = any(p.eras[-1].system.event_seconds == np.inf for p in self._originals)
        self._history, self._levels, self.deadline = history, levels, np.inf
        self._patience = max(seconds / 8, 0.25)
        self.events = sum(block.log.length for block in self._stored)
        self._out = np.empty((self.events, history.blueprint.system.brief_width))
        self._verdicts = np.zeros(self.events)

    def setup(self, given: Setup, numbers: Floats) -> dict[str, Any]:
        setup = given.document()
        self._levels.write(setup, numbers)
        return setup

    def _start(self, first: Block, system: System) -> Floats:
        """The stored state, less what the guessed levels put into it."""
        initial, opens = self._history.blueprint.spec.initial, first.before == first.start.time
        if opens and first.start.segment:
            keys = orjson.loads(first.log.entry(0).event.document or "")
            return prior(system, keys.get("state"), keys.get("covariance"), "")
        if opens:
            return prior(system, initial and initial.state, initial and initial.covariance, "initial.")
        if any(era.system.nonlinear for playback in self._playbacks for era in playback.eras):
            return first.state.copy()
        state = prior(system, None, None, "")
        parts(system, state).u[:] = parts(system, first.state).u
        return state

    def _run(self, playbacks: list[Playback], numbers: Floats, gated: bool) -> Floats | None:
        """None where the filter cannot run with these levels, or diverges so that it crawls."""
        systems: dict[Setup, System] = {}
        began = monotonic()

        def system_of(given: Setup) -> System:
            if given not in systems:
                setup = self.setup(given, numbers)
                for sensor in setup["sensors"].values():
                    gate = sensor.pop("gate", None)
                    sensor["gate"] = max(gate, _LOOSEST_GATE) if gate and gated else None
                if len(systems) > 8:
                    systems.clear()
                systems[given] = build_system(Spec.parse(setup), NO_LIMITS)
            return systems[given]

        def between() -> None:
            if self._integrates and monotonic() - began > self._patience:
                raise TooCostlyError("These levels make the filter too slow.")
            if monotonic() > self.deadline:
                raise OutOfTimeError

        try:
            reached, at, work = (-1, 0), 0, self._history.limits.work
            for playback in playbacks:
                block, length = playback.block, playback.block.log.length
                if (block.start.segment, block.before) != reached:
                    state = self._start(block, system_of(block.setup))
                playback.run(state, self._out[at : at + length], system_of, work, between=between)
                reached, at = (block.start.segment, block.last), at + length
        except Error:
            return None
        self._patience = min(self._patience, 0.25 + 10 * (monotonic() - began))
        return self._out

    def _scored(self, out: Floats, judged: NDArray[np.bool_]) -> Score:
        terms, nis = (np.where(judged, out[:, column], 0.0) for column in (layout.LOG_LIKELIHOOD, layout.NIS))
        return Score(terms, nis, int(self._components[judged].sum()))

    def score(self, numbers: Floats) -> Score | None:
        out = self._run(self._playbacks, numbers, gated=False)
        if out is None:
            return None
        return self._scored(out, ~np.isnan(out[:, layout.NIS]) & (out[:, layout.OUTCOME] == layout.APPLIED))

    def robust_score(self, numbers: Floats) -> Score | None:
        """With the gates on, and Student's t for the Gaussian. Outliers cannot drag it, but it has steps."""
        if (out := self._run(self._originals, numbers, gated=True)) is None:
            return None
        score = self._scored(out, ~np.isnan(out[:, layout.NIS]))
        # The determinant is a difference, in which a vast NIS leaves no digits.
        determinants = np.where(score.nis < 1e12, score.terms + score.nis / 2, np.nan)
        determinants[np.isnan(determinants)] = np.nanmin(determinants, initial=0.0)
        return score._replace(
            terms=determinants - (_TAILS + self._components) / 2 * np.log1p(score.nis / _TAILS)
        )

    @property
    def _components(self) -> NDArray[np.int64]:
        if not hasattr(self, "_counted"):
            sizes, counts = np.array(self._history.blueprint.sizes), []
            for block in self._stored:
                rows, present = (
                    block.log.events,
                    np.append(0, (~np.isnan(block.log.pool)).cumsum()),
                )
                ends = np.minimum(rows["offset"] + sizes[rows["sensor"]], len(present) - 1)
                counts.append(present[ends] - present[rows["offset"]])
            self._counted: NDArray[np.int64] = np.concatenate(counts)
        return self._counted

    def set_aside(self, numbers: Floats) -> tuple[int, bool]:
        """Fix the gates' verdicts at these levels. Returns the outliers, and whether any changed."""
        out = self._run(self._originals, numbers, gated=True)
        verdicts = self._verdicts if out is None else out[:, layout.OUTCOME].copy()
        changed, self._verdicts, at = bool((verdicts != self._verdicts).any()), verdicts, 0
        for k, block in enumerate(self._stored if changed else ()):
            log = block.log.copy(0, block.log.length)
            kinds, own = log.events["kind"], verdicts[at : at + log.length]
            kinds[own == layout.OUTLIER] = ADVANCE
            kinds[own == layout.RECOVERED] |= RECOVER
            self._playbacks[k], at = Playback(replace(block, log=log)), at + log.length
        return int((verdicts == layout.OUTLIER).sum()), changed
