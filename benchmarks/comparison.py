"""Timing two contenders fairly, and checking that they did the same job."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from time import perf_counter

import numpy as np

# States (N, n) and covariances (N, n, n).
Answer = tuple[np.ndarray, np.ndarray]
# Does the job once. Returns the seconds it took for each event, and its answer.
Contender = Callable[[], tuple[float, Answer]]


@dataclass(frozen=True)
class Comparison:
    """`ours` and `theirs` are seconds for each event."""

    name: str
    peer: str
    ours: float
    theirs: float
    difference: float
    target: float | None

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours

    @property
    def missed(self) -> bool:
        return self.target is not None and self.ratio < self.target


def timed(job: Callable[[], Answer]) -> Contender:
    def contender() -> tuple[float, Answer]:
        start = perf_counter()
        answer = job()
        return (perf_counter() - start) / len(answer[0]), answer

    return contender


def race(contenders: list[Contender], rounds: int) -> list[tuple[float, Answer]]:
    """Each one's median time and last answer. They take turns, so a busy spell slows all alike."""
    times: list[list[float]] = [[] for _ in contenders]
    answers = {}
    for _ in range(rounds):
        for i, contender in enumerate(contenders):
            seconds, answers[i] = contender()
            times[i].append(seconds)
    return [(median(seconds), answers[i]) for i, seconds in enumerate(times)]


def difference(answer: Answer, reference: Answer) -> float:
    """The largest difference over the events that both saw, in the reference's standard deviations."""
    count = min(len(answer[0]), len(reference[0]))
    x, P, x_true, P_true = (array[:count] for array in (*answer, *reference))
    std = np.sqrt(P_true.diagonal(axis1=1, axis2=2))
    gaps = np.abs(x - x_true) / std, np.abs(P - P_true) / (std[:, :, None] * std[:, None, :])
    return float(np.max([gap.max() for gap in gaps]))


def compare(
    name: str,
    peer: str,
    ours: tuple[float, Answer],
    theirs: tuple[float, Answer],
    target: float | None,
    tolerance: float = 1e-8,
) -> Comparison:
    gap = difference(ours[1], theirs[1])
    if not gap <= tolerance:
        raise SystemExit(f"{name} and {peer} differ by {gap:.1e} standard deviations, past {tolerance:g}.")
    return Comparison(name, peer, ours[0], theirs[0], gap, target)
