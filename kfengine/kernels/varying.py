"""Matrices that depend on time: evaluating them, and checking what they turn out to be."""

import math

from kfengine.kernels.factors import ROUNDING, square_root
from kfengine.kernels.jit import Floats, inner
from kfengine.kernels.layout import (
    NO_VALUE,
    NOISE,
    NOISE_GAIN,
    NOISES,
    NOT_A_COVARIANCE,
    OK,
    STATES,
    Model,
    Scratch,
)
from kfengine.kernels.tape import evaluate

SLACK = 1e-9


@inner
def refresh(model: Model, t: float, first: int, last: int, scratch: Scratch) -> int:
    """Bring matrices `first` to `last` up to time t."""
    if scratch.clock[0] != t:
        scratch.clock[0] = t
        evaluate(model.code, model.constants, scratch.clock, scratch.registers)
    targets = model.targets
    for k in range(targets.shape[0]):
        if first <= targets[k, 1] <= last:
            value = scratch.registers[targets[k, 0]]
            if not math.isfinite(value):
                return NO_VALUE
            if targets[k, 4]:
                if value < 0.0:
                    return NOT_A_COVARIANCE
                value *= value
            model.matrices[targets[k, 1], targets[k, 2], targets[k, 3]] = value
    return OK


@inner
def is_covariance(a: Floats, n: int, scratch: Scratch) -> bool:
    """Whether `a` is symmetric and positive semidefinite, relative to its own diagonal."""
    rest, scale = scratch.square, scratch.scale
    for i in range(n):
        scale[i] = a[i, i]
        for j in range(n):
            rest[i, j] = a[i, j]
    square_root(rest, n, scale, ROUNDING * n, scratch.root, scratch.order, scratch.vector)
    for i in range(n):
        for j in range(i + 1):
            slack = SLACK * math.sqrt(scale[i]) * math.sqrt(scale[j])
            if not (abs(rest[i, j]) <= slack and abs(a[i, j] - a[j, i]) <= slack):
                return False
    return True


@inner
def spread_noise(model: Model, W: Floats, at: int, row: Floats) -> None:
    """Put G N Gᵀ in the n columns of W from `at`."""
    n, q = model.sizes[STATES], model.sizes[NOISES]
    G, N = model.matrices[NOISE_GAIN], model.matrices[NOISE]
    for i in range(n):
        for k in range(q):
            row[k] = 0.0
        for j in range(q):
            if G[i, j] != 0.0:
                for k in range(q):
                    row[k] += G[i, j] * N[j, k]
        for j in range(i + 1):
            total = 0.0
            for k in range(q):
                total += row[k] * G[j, k]
            W[i, at + j] = W[j, at + i] = total
