"""Interacting multiple models, against FilterPy's."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

from benchmarks.comparison import Answer, Figure, compare, race, timed
from benchmarks.library import in_one_call, velocity_steps

DENSITIES, DURATIONS = {"steady": 0.01, "lively": 10.0}, {"steady": 40.0, "lively": 10.0}
PRIOR, STD = 10.0, 2.0
SPEC = {
    "model": {
        "type": "multiple",
        "modes": {
            name: {"type": "constant_velocity", "axes": ["x", "y"], "noise_density": density}
            for name, density in DENSITIES.items()
        },
        "mean_duration": DURATIONS,
    },
    "sensors": {"s": {"observes": ["x", "y"], "std": STD}},
    "initial": {"time": 0, "state": [0] * 4, "covariance": PRIOR},
}


def _swerving(count: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    times = np.cumsum(random.uniform(0.2, 1.8, count)).round(3)
    path = (
        100
        * np.sin(times[:, None] / [7, 11])
        * (times[:, None] % 200 < 60)
        * np.sin(times[:, None] / 19) ** 2
    )
    return times, path + random.normal(0, STD, (count, 2))


def _steps(times: np.ndarray) -> list[tuple]:
    """For each reading: the chain's transition, F, and each mode's Q. FilterPy is not timed for these."""
    durations = np.array(list(DURATIONS.values()))
    settled = np.tile(durations / durations.sum(), (2, 1))
    F, Q = (np.moveaxis(each[:4, :4], 2, 0).copy() for each in velocity_steps(times))
    return [
        (settled + left * (np.eye(2) - settled), F[k], [density * Q[k] for density in DENSITIES.values()])
        for k, left in enumerate(np.exp(-np.diff(times, prepend=0) * (1 / durations).sum()))
    ]


def _filterpy(steps: list[tuple], values: np.ndarray) -> Answer:
    filters, states, covariances = [KalmanFilter(4, 2) for _ in DENSITIES], [], []
    for kf in filters:
        kf.x, kf.P, kf.H, kf.R = np.zeros(4), PRIOR * np.eye(4), np.eye(4)[::2], STD**2 * np.eye(2)
    imm = IMMEstimator(filters, list(DURATIONS.values()), np.eye(2))
    for (transition, F, noises), value in zip(steps, values, strict=False):
        # It works out the mixing weights at the end of an update, before the next step's length is known.
        imm.M = transition
        imm._compute_mixing_probabilities()
        for kf, Q in zip(filters, noises, strict=True):
            kf.F, kf.Q = F, Q
        imm.predict()
        imm.update(value)
        states.append(imm.x.copy())
        covariances.append(imm.P.copy())
    return np.array(states), np.array(covariances)


def measure(scale: float, rounds: int) -> Iterator[Figure]:
    times, values = _swerving(int(50_000 * scale))
    theirs = partial(_filterpy, _steps(times[: int(1_000 * scale)]), values)
    pair = race([timed(partial(in_one_call, SPEC, times, values)), timed(theirs)], rounds)
    yield compare("`update_many`, two modes", "FilterPy's `IMMEstimator`, handed F and Q", *pair, target=50)
