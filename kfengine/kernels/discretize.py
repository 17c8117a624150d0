"""The step [F | Q | Gamma | e] over a gap, exactly. Each function leaves it in `scratch.steps[0]`."""

import math

from kfengine.kernels.jit import Floats, inlined, inner
from kfengine.kernels.layout import (
    DEPTH,
    DYNAMICS,
    FINITE,
    INPUT_GAIN,
    INPUTS,
    NOISE,
    NOISES,
    NOT_A_COVARIANCE,
    OK,
    SCALARS,
    STATES,
    TOO_COSTLY,
    WORK,
    Model,
    Scratch,
)
from kfengine.kernels.varying import is_covariance, refresh, spread_noise


@inner
def _copy(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner
def _extend(first: Floats, then: Floats, scratch: Scratch) -> None:
    """Make `first` the step that does `first` and then `then`, which may be the same array."""
    n, width = first.shape
    e, out, row = width - 1, scratch.steps[2], scratch.vector
    for i in range(n):
        for j in range(width):
            out[i, j] = 0.0
        around = 0.0
        for k in range(n):
            f = then[i, k]
            if f != 0.0:
                for j in range(e):
                    out[i, j] += f * first[k, j]
                if k != i:
                    around += f * first[k, i]
        for j in range(i + 1):
            total = then[i, n + j]
            for k in range(n):
                total += out[i, n + k] * then[j, k]
            row[j] = total
        for j in range(i + 1):
            out[i, n + j] = out[j, n + i] = row[j]
        for j in range(2 * n, e):
            out[i, j] += then[i, j]
        # Next to 1, a diagonal entry has no room for a slow mode's digits, so they travel in e.
        excess = first[i, e] + then[i, e] + first[i, e] * then[i, e] + around
        if max(abs(excess), abs(first[i, e]), abs(then[i, e])) < 0.5:
            out[i, i], out[i, e] = 1.0 + excess, excess
        else:
            out[i, e] = out[i, i] - 1.0
    _copy(out, first)


@inner
def _stand_still(step: Floats) -> None:
    for i in range(step.shape[0]):
        for j in range(step.shape[1]):
            step[i, j] = 1.0 if i == j else 0.0


@inlined
def continuous_step(model: Model, dt: float, scratch: Scratch) -> None:
    """Sum the series over a fraction of the gap, then double: one exponential over it all would cancel."""
    series, step = model.series, scratch.steps[0]
    terms, n, width = series.shape
    tau, doublings = dt * model.matrices[SCALARS, 0, 0], 0
    if model.sizes[DEPTH] != FINITE:
        while 0.5 < tau < math.inf:
            tau *= 0.5
            doublings += 1
        # An entry of Q may begin as late as the power 2 depth + 1, and needs its own 17 digits from there.
        extra, size = 0, 1.0
        while size > 1e-17 and extra < terms:
            extra += 1
            size *= 2.0 * tau / extra
        terms = min(terms, 2 * model.sizes[DEPTH] + 1 + extra)
    total = step.reshape(n * width)
    coefficients = series.reshape(series.shape[0], n * width)
    for j in range(n * width):
        total[j] = coefficients[terms - 1, j] * tau
    for k in range(terms - 2, -1, -1):
        for j in range(n * width):
            total[j] = (total[j] + coefficients[k, j]) * tau
    for i in range(n):
        step[i, width - 1] = step[i, i]
        step[i, i] += 1.0
    for _ in range(doublings):
        _extend(step, step, scratch)


@inner
def repeated_step(model: Model, count: int, scratch: Scratch) -> None:
    """`count` steps of a constant discrete model, by repeated squaring."""
    step, power = scratch.steps[0], scratch.steps[1]
    _copy(model.series[0], power)
    while count % 2 == 0:
        _extend(power, power, scratch)
        count //= 2
    _copy(power, step)
    while count > 1:
        _extend(power, power, scratch)
        count //= 2
        if count % 2:
            _extend(step, power, scratch)


@inner
def varying_steps(model: Model, t: float, count: int, scratch: Scratch) -> int:
    """`count` steps of a time-varying discrete model from time t."""
    n, p, q = model.sizes[STATES], model.sizes[INPUTS], model.sizes[NOISES]
    if count > model.sizes[WORK] // (4 * max(n, q) ** 3 + 20 * model.code.shape[0] + 400):
        return TOO_COSTLY
    step, one = scratch.steps[0], scratch.steps[1]
    _stand_still(step)
    for k in range(count):
        status = refresh(model, t + k * model.matrices[SCALARS, 0, 0] / 1e9, DYNAMICS, NOISE, scratch)
        if status != OK:
            return status
        if not is_covariance(model.matrices[NOISE], q, scratch):
            return NOT_A_COVARIANCE
        spread_noise(model, one, n, scratch.vector)
        for i in range(n):
            for j in range(n):
                one[i, j] = model.matrices[DYNAMICS, i, j]
            for j in range(p):
                one[i, 2 * n + j] = model.matrices[INPUT_GAIN, i, j]
            one[i, 2 * n + p] = one[i, i] - 1.0
        _extend(step, one, scratch)
    return OK
