"""Calling the filter kernel: its state vector, its failures, and propagation with no data."""

import numpy as np

from kfengine.clock import duration_ns
from kfengine.errors import Error, InvalidError, NumericalError, TooCostlyError
from kfengine.kernels import layout
from kfengine.kernels.cursor import open_cursor
from kfengine.kernels.jit import Floats
from kfengine.kernels.run import run
from kfengine.spec.system import System

NO_MARKS = np.empty((0, 1))
_NO_NUMBERS = np.empty(1)


def state_vector(system: System, x: Floats, L: Floats, unknown: int = 0, u: Floats | None = None) -> Floats:
    """A flat `Belief`, in which nothing is known of the first `unknown` states."""
    D = np.diag((np.arange(len(x)) < unknown).astype(float))
    held = np.zeros(system.model.sizes[layout.HOLDS])
    return np.concatenate(
        [[unknown], x, L.ravel(), D.ravel(), np.zeros(system.inputs) if u is None else u, held]
    )


def row_width(system: System) -> int:
    n = len(system.states)
    return layout.ESTIMATE + n * (n + 2) + int(system.model.sizes[layout.WIDEST])


def failure(status: int, system: System, start: float, end: float) -> Error:
    """The error for a kernel's status on the way from t = `start` to `end`."""
    if status == layout.TOO_COSTLY:
        return TooCostlyError(
            "The gap up to this time needs more work than the limit for one event. "
            "Bridge it with readings whose value is null, or raise the work limit.",
            "time",
        )
    if status == layout.OVERFLOW:
        return NumericalError(
            "The estimate would overflow. Check the size of the value, and the gap if the model is unstable.",
            "time" if end > start else "value",
        )
    # The kernel says only that a matrix went wrong. Look for the one, so as to name it.
    try:
        for t in np.linspace(end, start, 17 if system.varying else 0):
            system.dynamics_at(t)
            for name in system.sensors:
                system.sensor_at(name, t)
    except NumericalError as error:
        return error
    problem = (
        "An expression has no value" if status == layout.NO_VALUE else "A noise is not a valid covariance"
    )
    return NumericalError(f"{problem} between t = {start:g} and {end:g}. Check the spec there.", "time")


def advance(system: System, state: Floats, now: int, time: int, origin: int) -> Floats:
    """Carry `state` from `now` to `time`, in place, and return the kernel's row for it."""
    log = np.array([[time, 0, layout.ADVANCE, 0, 0, time]], np.int64)
    row, cursor = (
        np.empty(row_width(system)),
        open_cursor(*system.model, state, log, _NO_NUMBERS, NO_MARKS, 1),
    )
    _, status = run(cursor, 0, 1, now, origin, row, 0)
    if status != layout.OK:
        raise failure(status, system, (now - origin) / 1e9, (time - origin) / 1e9)
    return row


def propagate(
    system: System, state: Floats, start: float, duration: float, u: Floats | None = None
) -> tuple[Floats, Floats]:
    """The mean, and the factor of Q, `duration` seconds after an exactly known state at t = `start`."""
    if not 0 <= start <= start + duration < 9e9:
        raise InvalidError("The time span must lie within 285 years of the start.", "interval")
    n, now = len(system.states), duration_ns(start)
    vector = state_vector(system, np.asarray(state, float), np.zeros((n, n)), u=u)
    advance(system, vector, now, now + duration_ns(duration), 0)
    return vector[1 : 1 + n], vector[1 + n : 1 + n + n * n].reshape(n, n)


def transition(system: System, start: float, duration: float) -> tuple[Floats, Floats, Floats]:
    """F, Gamma and Q over `duration` seconds from t = `start`: the responses to each state and each input."""
    n = len(system.states)
    responses = [propagate(system, unit[:n], start, duration, unit[n:]) for unit in np.eye(n + system.inputs)]
    means, root = np.array([mean for mean, _ in responses]).T, responses[0][1]
    return means[:, :n].copy(), means[:, n:].copy(), root @ root.T
