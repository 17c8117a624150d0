"""The step [F | Q | Gamma | e] over a gap, exactly. Each function leaves it in `steps[0]`."""

import math

import numpy as np

from kfengine.kernels.cursor import Cursor
from kfengine.kernels.factors import set_diagonal
from kfengine.kernels.jit import Floats, inlined, inner
from kfengine.kernels.lanes import LANES, mix, store
from kfengine.kernels.layout import (
    DEPTH,
    DYNAMICS,
    FINITE,
    INPUT_GAIN,
    NOISE,
    NOISES,
    NOT_A_COVARIANCE,
    OK,
    SCALARS,
    TOO_COSTLY,
)
from kfengine.kernels.varying import is_covariance, refresh, spread_noise

# k terms leave less than a double's rounding while (2 tau)ᵏ / k! < 1e-17.
_REACHED_BY = np.array([0.0] + [(1e-17 * math.factorial(k)) ** (1 / k) / 2 for k in range(1, 21)])


@inner
def assign(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner
def extend(c: Cursor, first: Floats, then: Floats, out: Floats) -> None:
    """Make `first` the step that does `first` and then `then`, which may be the same. `out` is scratch."""
    n, width = first.shape
    w, e, flipped, spread = c.w, width - 1, c.flipped, c.product
    for i in range(n):
        for k in range(n):
            flipped[k, i] = then[i, k]
        for at in range(0, e, LANES):
            store(out, i * width + at, mix(then, i * width, 1, first, at, width, n))
    for i in range(n):
        for at in range(0, i + 1, LANES):
            store(spread, i * w + at, mix(out, i * width + n, 1, flipped, at, w, n))
    for i in range(n):
        for j in range(i + 1):
            out[i, n + j] = out[j, n + i] = spread[i, j] + then[i, n + j]
        for j in range(2 * n, e):
            out[i, j] += then[i, j]
        # Next to 1, a diagonal entry has no room for a slow mode's digits, so they travel in e.
        around = 0.0
        for k in range(n):
            around += then[i, k] * first[k, i] if k != i else 0.0
        excess = first[i, e] + then[i, e] + first[i, e] * then[i, e] + around
        if max(abs(excess), abs(first[i, e]), abs(then[i, e])) < 0.5:
            out[i, i], out[i, e] = 1.0 + excess, excess
        else:
            out[i, e] = out[i, i] - 1.0
    assign(out, first)


@inlined
def continuous_step(c: Cursor, dt: float) -> None:
    """Sum the series over a fraction of the gap, then double: one exponential over it all would cancel."""
    series, step, powers, depth = c.series, c.steps[0], c.powers, c.sizes[DEPTH]
    (terms, length), (n, width) = series.shape, step.shape
    tau, doublings = dt * c.matrices[SCALARS, 0, 0], 0
    if depth != FINITE:
        while 0.5 < tau < math.inf:
            tau *= 0.5
            doublings += 1
        # An entry of Q may begin as late as the power 2 depth + 1, and needs its own 17 digits from there.
        extra = len(_REACHED_BY) - 1
        while tau < _REACHED_BY[extra - 1]:
            extra -= 1
        terms = min(terms, 2 * depth + 1 + extra)
    power = 1.0
    for k in range(terms):
        power *= tau
        powers[k] = power if power > 1e-300 else 0.0
    for at in range(0, length, LANES):
        store(step, at, mix(powers, terms - 1, -1, series, (terms - 1) * length + at, -length, terms))
    for i in range(n):
        step[i, width - 1] = step[i, i]
        step[i, i] += 1.0
    for _ in range(doublings):
        extend(c, step, step, c.steps[2])


@inner
def repeated_step(c: Cursor, count: int) -> None:
    """`count` steps of a constant discrete model, by repeated squaring."""
    step, power, series = c.steps[0], c.steps[1], c.series
    n, width = step.shape
    for i in range(n):
        for j in range(width):
            power[i, j] = series[0, i * width + j]
    while count % 2 == 0:
        extend(c, power, power, c.steps[2])
        count //= 2
    assign(power, step)
    while count > 1:
        extend(c, power, power, c.steps[2])
        count //= 2
        if count % 2:
            extend(c, step, power, c.steps[2])


@inner
def varying_steps(c: Cursor, t: float, count: int) -> int:
    """`count` steps of a time-varying discrete model from time t."""
    n, p, q, matrices = c.n, len(c.u), c.sizes[NOISES], c.matrices
    if count > c.work // (4 * max(n, q) ** 3 + 20 * len(c.code) + 400):
        return TOO_COSTLY
    step, one = c.steps[0], c.steps[1]
    set_diagonal(step, 1.0)
    for k in range(count):
        status = refresh(c, t + k * matrices[SCALARS, 0, 0] / 1e9, DYNAMICS, NOISE)
        if status != OK:
            return status
        if not is_covariance(c, matrices[NOISE], q):
            return NOT_A_COVARIANCE
        spread_noise(c)
        for i in range(n):
            for j in range(n):
                one[i, j], one[i, n + j] = matrices[DYNAMICS, i, j], c.W[i, j]
            for j in range(p):
                one[i, 2 * n + j] = matrices[INPUT_GAIN, i, j]
            one[i, 2 * n + p] = one[i, i] - 1.0
        extend(c, step, one, c.steps[2])
    return OK
