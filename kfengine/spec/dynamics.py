"""Every kind of model, presets included, as the matrices of one linear system."""

import math
from dataclasses import dataclass

import numpy as np

from kfengine.errors import InvalidError
from kfengine.kernels.jit import Floats
from kfengine.limits import Limits
from kfengine.spec.matrices import Entries, read_covariance, read_matrix, read_std
from kfengine.spec.schema import (
    Continuous,
    DampedVelocity,
    Discrete,
    Kinematic,
    Markov,
    ModelSpec,
    Oscillator,
)

_SUFFIXES = ("", "_rate", "_accel")
_ORDERS = {"random_walk": 1, "gauss_markov": 1, "constant_acceleration": 3, "singer": 3}


@dataclass(frozen=True)
class Dynamics:
    """A (or F), B, the noise gain G and N (or Q). `stationary` is a model's own prior, if it has one."""

    states: list[str]
    A: Entries
    B: Entries
    G: Entries
    N: Entries
    stationary: Floats | None = None


def check_limit(count: int, limit: int, what: str, field: str) -> None:
    if count > limit:
        raise InvalidError(f"{field} makes {count} {what}, past the limit of {limit}. Use fewer.", field)


def read_dynamics(model: ModelSpec, limits: Limits) -> Dynamics:
    return _general(model, limits) if isinstance(model, Continuous | Discrete) else _preset(model, limits)


def _general(model: Continuous | Discrete, limits: Limits) -> Dynamics:
    keys = (
        ("dynamics", "noise_density") if isinstance(model, Continuous) else ("transition", "noise_covariance")
    )
    square, noise = (getattr(model, key) for key in keys)
    n = len(square)
    check_limit(n, limits.states, "states", f"model.{keys[0]}")
    A = read_matrix(square, f"model.{keys[0]}", n, n, "square")
    states = model.states or [f"x{i}" for i in range(n)]
    if len(states) != n:
        raise InvalidError(
            f"model.states needs {n} names, one for each row, but got {len(states)}.", "model.states"
        )

    def gain(key: str, default: Floats, what: str) -> Entries:
        value, name = getattr(model, key), f"model.{key}"
        if value is None:
            return Entries(name, default)
        check_limit(len(value[0]), limits.states, what, name)
        return read_matrix(value, name, n, None, "a row for each state")

    B, G = gain("input_gain", np.zeros((n, 0)), "inputs"), gain("noise_gain", np.eye(n), "noises")
    return Dynamics(states, A, B, G, read_covariance(noise, f"model.{keys[1]}", G.numbers.shape[1]))


def _preset(model: Kinematic | Markov | DampedVelocity | Oscillator, limits: Limits) -> Dynamics:
    order, count = _ORDERS.get(model.type, 2), len(model.axes)
    check_limit(order * count, limits.states, "states", "model.axes")
    axis, stationary = np.eye(order, k=1), None
    if isinstance(model, Oscillator):
        omega = 2 * math.pi / model.period
        axis[1] = -omega * omega, -2 * model.damping * omega
    elif not isinstance(model, Kinematic):
        axis[-1, -1] = -1 / model.time_constant
    if isinstance(model, Markov):
        variance = read_std(model.std, "model.std", count, positive=False).numbers
        N = Entries("model.std", 2 * variance / model.time_constant)
        stationary = variance if model.type == "gauss_markov" else None
    else:
        N = read_covariance(model.noise_density, "model.noise_density", count)
    return Dynamics(
        [name + suffix for name in model.axes for suffix in _SUFFIXES[:order]],
        Entries("model", np.kron(np.eye(count), axis).astype(float)),
        Entries("model", np.zeros((order * count, 0))),
        Entries("model", np.kron(np.eye(count), np.eye(order)[:, -1:]).astype(float)),
        N,
        stationary,
    )
