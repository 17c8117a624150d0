"""A 4-state time-varying model, against FilterPy with `solve_ivp` at the same accuracy."""

import math
from functools import partial

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.integrate import solve_ivp

from benchmarks.comparison import Answer, Figure, compare, difference, race, timed
from benchmarks.library import call_by_call, in_one_call, updater

ACCURACY = 1e-8

# Two coupled oscillators, one with a varying stiffness and one with a varying damping.
SPEC = {
    "model": {
        "type": "continuous",
        "dynamics": [
            [0, 1, 0, 0],
            ["-(4 + sin(t))", -0.2, 0.5, 0],
            [0, 0, 0, 1],
            [0.5, 0, -2, "-(0.3 + 0.1 * cos(2 * t))"],
        ],
        "noise_gain": [[0, 0], [1, 0], [0, 0], [0, 1]],
        "noise_density": 0.5,
    },
    "sensors": {"positions": {"observes": ["x0", "x2"], "std": 0.5}},
    "initial": {"time": 0, "state": [1, 0, -1, 0], "covariance": 1},
}
_A = np.array([[0, 1, 0, 0], [0, -0.2, 0.5, 0], [0, 0, 0, 1], [0.5, 0, -2, 0]])
_W = np.diag([0, 0.5, 0, 0.5])


def _moments(t: float, y: np.ndarray) -> np.ndarray:
    A = _A.copy()
    A[1, 0], A[3, 3] = -(4 + math.sin(t)), -(0.3 + 0.1 * math.cos(2 * t))
    AP = A @ y[4:].reshape(4, 4)
    return np.concatenate([A @ y[:4], (AP + AP.T + _W).ravel()])


def _filterpy(times: np.ndarray, values: np.ndarray, method: str, tolerance: float) -> Answer:
    kf = KalmanFilter(dim_x=4, dim_z=2)
    kf.x, kf.P, kf.H, kf.R = np.array([1.0, 0, -1, 0]), np.eye(4), np.eye(4)[::2], 0.25 * np.eye(2)
    states, covariances, before = np.empty((len(times), 4)), np.empty((len(times), 4, 4)), 0.0
    for i, (time, value) in enumerate(zip(times.tolist(), values, strict=True)):
        start = np.concatenate([kf.x, kf.P.ravel()])
        end = solve_ivp(_moments, (before, time), start, method, rtol=tolerance, atol=tolerance / 10).y[:, -1]
        kf.x, kf.P, before = end[:4], end[4:].reshape(4, 4), time
        kf.update(value)
        states[i], covariances[i] = kf.x, kf.P
    return states, covariances


def _fastest_setting(times: np.ndarray, values: np.ndarray, reference: Answer) -> tuple[str, float]:
    """Each method gets the loosest tolerance that is accurate enough, and the quickest of them runs."""
    settings = []
    for method in ("RK45", "DOP853", "LSODA"):
        for tolerance in (10.0**-digits for digits in range(5, 13)):
            seconds, answer = timed(partial(_filterpy, times, values, method, tolerance))()
            if difference(answer, reference) <= ACCURACY:
                settings.append((seconds, method, tolerance))
                break
    return min(settings)[1:]


def measure(scale: float, rounds: int) -> list[Figure]:
    random, count = np.random.default_rng(3), int(500 * scale)
    times = np.cumsum(random.integers(20_000, 180_000, count)) / 1e6
    values = np.sin(np.outer(times, [2, 1.4])) + random.normal(0, 0.5, (count, 2))
    reference = _filterpy(times, values, "DOP853", 1e-13)
    method, tolerance = _fastest_setting(times, values, reference)

    contenders = [
        timed(partial(in_one_call, SPEC, times, values)),
        call_by_call(partial(updater, SPEC), times, values),
        timed(partial(_filterpy, times, values, method, tolerance)),
    ]
    batch, single, theirs = race(contenders, rounds)
    for _, answer in (batch, single, theirs):
        if not (error := difference(answer, reference)) <= ACCURACY:
            raise SystemExit(f"A time-varying filter is {error:.1e} from the reference, past {ACCURACY:g}.")
    peer = f"FilterPy with `solve_ivp` ({method}, rtol {tolerance:g})"
    return [
        compare("Time-varying `update_many`", peer, batch, theirs, 30, 2 * ACCURACY),
        compare("Time-varying `update`", peer, single, theirs, None, 2 * ACCURACY),
    ]
