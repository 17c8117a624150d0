"""The library on a constant model, against statsmodels and FilterPy."""

import numpy as np
from statsmodels.tsa.statespace import kalman_filter

import kfengine
from benchmarks.comparison import Answer, Comparison, compare, race, timed
from benchmarks.workload import DENSITY, PRIOR, SPEC, H, PlainFilter, R, readings


def in_one_call(spec: dict, times: np.ndarray, values: np.ndarray) -> Answer:
    run = kfengine.Filter(spec).update_many(times, values)
    return run.states, run.covariances


def call_by_call(spec: dict, times: np.ndarray, values: np.ndarray) -> Answer:
    kf = kfengine.Filter(spec)
    n = len(kf.states)
    states, covariances = np.empty((len(times), n)), np.empty((len(times), n, n))
    for i, (time, value) in enumerate(zip(times.tolist(), values, strict=True)):
        result = kf.update(time, value)
        states[i], covariances[i] = result.state, result.covariance
    return states, covariances


def _filterpy(times: np.ndarray, values: np.ndarray) -> Answer:
    kf = PlainFilter()
    states, covariances = np.empty((len(times), 6)), np.empty((len(times), 6, 6))
    for i, (time, value) in enumerate(zip(times.tolist(), values, strict=True)):
        states[i], covariances[i] = kf.update(time, value)
    return states, covariances


def _statsmodels(times: np.ndarray, values: np.ndarray) -> kalman_filter.KalmanFilter:
    """A filter that already holds its data and every step's F and Q, so that none of that is timed."""
    dt = np.diff(times, prepend=0, append=times[-1])
    F, Q = np.zeros((6, 6, len(dt))), np.zeros((6, 6, len(dt)))
    for i in (0, 2, 4):
        F[i : i + 2, i : i + 2] = [[np.ones_like(dt), dt], [np.zeros_like(dt), np.ones_like(dt)]]
        Q[i : i + 2, i : i + 2] = DENSITY * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    model = kalman_filter.KalmanFilter(k_endog=3, k_states=6)
    model.bind(values.copy())
    model["design"], model["obs_cov"], model["selection"] = H, R, np.eye(6)
    # Its step k leads away from reading k, and its prior is the prediction for the first reading.
    model["transition"], model["state_cov"] = np.asfortranarray(F[..., 1:]), np.asfortranarray(Q[..., 1:])
    model.initialize_known(np.zeros(6), PRIOR * F[..., 0] @ F[..., 0].T + Q[..., 0])
    return model


def measure(scale: float, rounds: int) -> list[Comparison]:
    times, values = readings(int(50_000 * scale))
    model = _statsmodels(times, values)

    def statsmodels() -> Answer:
        result = model.filter()
        return result.filtered_state.T, result.filtered_state_cov.transpose(2, 0, 1)

    batch = race([timed(lambda: in_one_call(SPEC, times, values)), timed(statsmodels)], rounds)
    few = readings(int(5_000 * scale))
    single = race([timed(lambda: call_by_call(SPEC, *few)), timed(lambda: _filterpy(*few))], rounds)
    return [
        compare("update_many", "statsmodels, handed F and Q", *batch, target=2),
        compare("update", "FilterPy + expm", *single, target=10),
    ]
