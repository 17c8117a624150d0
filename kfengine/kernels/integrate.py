"""Spans with time-varying matrices or continuous sensors, by an error-controlled Runge–Kutta method.

Each step integrates the filter that starts from the current mean with no uncertainty, and how that filter
depends on its start. With S = HᵀR⁻¹H and r = HᵀR⁻¹(z − H b) summed over the held readings:

    F' = (A − Q S) F      Q' = A Q + Q Aᵀ + W − Q S Q      b' = A b + B u + Q r
    J' = Fᵀ S F           η' = Fᵀ r

J and η are what the step's readings say about its start. They enter as an ordinary update, and F, Q and b as
an ordinary prediction. So P stays a product of factors, and a wide or diffuse prior makes nothing stiff.
"""

import math

import numpy as np

from kfengine.kernels.factors import square_root
from kfengine.kernels.jit import Floats, inner
from kfengine.kernels.layout import (
    DYNAMICS,
    HOLD_AT,
    INPUT_GAIN,
    MEASUREMENT,
    NOISE,
    NOISES,
    NOT_A_COVARIANCE,
    OK,
    OVERFLOW,
    SAMPLED,
    TOO_COSTLY,
    VARYING,
    WIDEST,
    Belief,
    Model,
    Scratch,
)
from kfengine.kernels.predict import spread
from kfengine.kernels.update import correct, whiten
from kfengine.kernels.varying import is_covariance, refresh, spread_noise

TOLERANCE = 2e-10
# With expressions in t, a step lasts at most this many seconds, or this fraction of a longer span.
SHORT_STEP, FEWEST_STEPS = 0.25, 1024

# Dormand and Prince's 5(4) pair. The last row of weights gives the solution.
NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

# `scratch.stages` holds seven slopes and these, each laid out as [F | Q | J | b | η].
SOLUTION, ERROR, STAGES = 7, 8, 9
# Rows of `scratch.terms`.
MEAN, INNOVATION, HQ, HF, REACH, STD, Q_STD, J_STD, TERMS = range(9)


@inner
def _slope(model: Model, belief: Belief, t: float, y: Floats, dy: Floats, scratch: Scratch) -> int:
    n = belief.x.shape[0]
    b = 3 * n
    if model.sizes[VARYING]:
        status = refresh(model, t, DYNAMICS, NOISE, scratch)
        if status != OK:
            return status
    A, B, AQ, mean = model.matrices[DYNAMICS], model.matrices[INPUT_GAIN], scratch.square, scratch.terms[MEAN]
    for i in range(n):
        mean[i] = y[i, b]
        for j in range(b + 2):
            dy[i, j] = 0.0
        for j in range(n):
            AQ[i, j] = 0.0
        for k in range(n):
            a = A[i, k]
            if a != 0.0:
                for j in range(n):
                    dy[i, j] += a * y[k, j]
                    AQ[i, j] += a * y[k, n + j]
                dy[i, b] += a * y[k, b]
        for k in range(belief.u.shape[0]):
            dy[i, b] += B[i, k] * belief.u[k]
    spread_noise(model, dy, n, scratch.vector)
    for i in range(n):
        for j in range(n):
            dy[i, n + j] += AQ[i, j] + AQ[j, i]
    hQ, hF = scratch.terms[HQ], scratch.terms[HF]
    for sensor in range(model.sensors.shape[0]):
        at = model.sensors[sensor, HOLD_AT]
        if at == SAMPLED or belief.held[at] <= 0.0:
            continue
        value, innovation = belief.held[at + 1 :], scratch.terms[INNOVATION]
        # A literal here would have Numba compile `whiten` a second time.
        status, count = whiten(model, sensor, t, int(np.int64(MEASUREMENT)), value, mean, innovation, scratch)
        if status != OK:
            return status
        for c in range(count):
            for j in range(n):
                hF[j] = hQ[j] = 0.0
                for k in range(n):
                    hF[j] += scratch.H[c, k] * y[k, j]
                    hQ[j] += scratch.H[c, k] * y[k, n + j]
            for i in range(n):
                for j in range(n):
                    dy[i, j] -= hQ[i] * hF[j]
                    dy[i, n + j] -= hQ[i] * hQ[j]
                    dy[i, 2 * n + j] += hF[i] * hF[j]
                dy[i, b] += hQ[i] * scratch.residual[c]
                dy[i, b + 1] += hF[i] * scratch.residual[c]
    return OK


@inner
def _attempt(model: Model, belief: Belief, t: float, h: float, scratch: Scratch) -> int:
    """Take one step of length h, leaving its solution and error estimate in the scratch."""
    n, stages = belief.x.shape[0], scratch.stages
    size = n * (3 * n + 2)
    flat, y = stages.reshape(STAGES, size), stages[SOLUTION]
    for stage in range(7):
        for j in range(size):
            flat[SOLUTION, j] = 0.0
        for k in range(stage):
            weight = h * WEIGHTS[stage, k]
            for j in range(size):
                flat[SOLUTION, j] += weight * flat[k, j]
        for i in range(n):
            y[i, i] += 1.0
            y[i, 3 * n] += belief.x[i]
        status = _slope(model, belief, t + NODES[stage] * h, y, stages[stage], scratch)
        if status != OK:
            return status
    for j in range(size):
        flat[ERROR, j] = 0.0
    for k in range(7):
        weight = h * ERRORS[k]
        for j in range(size):
            flat[ERROR, j] += weight * flat[k, j]
    return OK


@inner
def _guess_reach(model: Model, n: int, span: float, scratch: Scratch) -> None:
    """Guess the variance that the span's noise gives each state, as a yardstick in that state's units."""
    reach, A, slopes = scratch.terms[REACH], model.matrices[DYNAMICS], scratch.stages
    for i in range(n):
        reach[i] = slopes[0, i, n + i] * span
    for _ in range(n - 1):
        for i in range(n):
            if reach[i] == 0.0:
                for j in range(n):
                    reach[i] += (0.5 * A[i, j] * span) ** 2 * reach[j] if j != i else 0.0


@inner
def _share(error: float, size: float) -> float:
    return abs(error) / size if size > 0.0 else 0.0


@inner
def _error(belief: Belief, scratch: Scratch) -> float:
    """The step's largest error, each entry judged against its own size and the states' uncertainty."""
    n, y, error = belief.x.shape[0], scratch.stages[SOLUTION], scratch.stages[ERROR]
    std, q_std, j_std = scratch.terms[STD], scratch.terms[Q_STD], scratch.terms[J_STD]
    b, worst = 3 * n, 0.0
    for i in range(n):
        for j in range(b + 2):
            if not abs(y[i, j]) + abs(error[i, j]) < 1e300:
                return math.inf
        variance, reach = 0.0, scratch.terms[REACH, i]
        for j in range(n):
            variance += belief.L[i, j] ** 2 + belief.D[i, j] ** 2
        noise = abs(y[i, n + i])
        q_std[i] = math.sqrt(noise + (min(variance, reach) if variance > 0.0 else 1e-8 * reach))
        std[i] = math.sqrt(variance + q_std[i] ** 2)
        j_std[i] = math.sqrt(abs(y[i, 2 * n + i]) + 1.0 / variance) if variance > 0.0 else 0.0
    for i in range(n):
        # z − H b cancels, and its rounding must not pass for an error of the method.
        rounding = 0.0
        for j in range(n):
            rounding += 1e-5 * abs(y[i, 2 * n + j] * y[j, b])
            worst = max(worst, _share(error[i, j] * std[j], abs(y[i, j]) * std[j] + std[i]))
            worst = max(worst, _share(error[i, n + j], q_std[i] * q_std[j]))
            worst = max(worst, _share(error[i, 2 * n + j], j_std[i] * j_std[j]))
        worst = max(worst, _share(error[i, b], abs(y[i, b]) + abs(belief.x[i]) + q_std[i]))
        if j_std[i] > 0.0:
            worst = max(worst, _share(error[i, b + 1], abs(y[i, b + 1]) + j_std[i] + rounding))
    return worst / TOLERANCE


@inner
def _accept(belief: Belief, scratch: Scratch) -> None:
    n, y, root = belief.x.shape[0], scratch.stages[SOLUTION], scratch.root
    for i in range(n):
        scratch.scale[i] = max(scratch.terms[J_STD, i] ** 2, y[i, 2 * n + i])
        for j in range(n):
            scratch.square[i, j] = y[i, 2 * n + j]
    # Against a diffuse prior, information as small as the method's error would pass for knowledge.
    tolerance = 1e-9 if belief.rank[0] > 0 else 1e-14
    rank = square_root(scratch.square, n, scratch.scale, tolerance, root, scratch.order, scratch.vector)
    # With J = C Cᵀ and C v = η, the readings are worth the unit-noise readings v of Cᵀ(x − b).
    for k in range(rank):
        pivot = scratch.order[k]
        total = y[pivot, 3 * n + 1]
        for j in range(k):
            total -= root[pivot, j] * scratch.residual[j]
        scratch.residual[k] = total / root[pivot, k]
        for j in range(n):
            scratch.H[k, j] = root[j, k]
    correct(belief, rank, scratch)
    for i in range(n):
        belief.x[i] = y[i, 3 * n]
        for j in range(n):
            belief.x[i] += y[i, j] * scratch.dx[j]
        scratch.scale[i] = scratch.terms[Q_STD, i] ** 2
    spread(belief, y, scratch)


@inner
def integrate(
    model: Model, belief: Belief, t: float, span: float, work: int, scratch: Scratch
) -> tuple[int, int]:
    """Carry the belief from time t over `span` seconds. Returns a status and the work left."""
    n, q = belief.x.shape[0], model.sizes[NOISES]
    cost = 7 * (3 * max(n, q) ** 3 + 10 * model.code.shape[0] + 300)
    cost += 7 * belief.held.shape[0] * (5 * n * n + model.sizes[WIDEST] ** 2)
    # Error control cannot see a pulse that falls between all of a step's samples, so steps stay short.
    done, longest = 0.0, span
    if model.targets.shape[0]:
        longest = max(SHORT_STEP, span / max(1, min(FEWEST_STEPS, work // (4 * cost))))
    h = longest
    while done < span:
        work -= cost
        if work < 0:
            return TOO_COSTLY, 0
        last = h >= span - done
        h = span - done if last else h
        status = _attempt(model, belief, t + done, h, scratch)
        if status != OK:
            return status, 0
        if done == 0.0:
            _guess_reach(model, n, span, scratch)
        error = _error(belief, scratch)
        # An entry that grows from zero as a high power has no relative accuracy in its first step.
        if error <= 1.0 or (done == 0.0 and h < 1e-12 * min(span, 1.0) and error < math.inf):
            if model.sizes[VARYING] and not is_covariance(model.matrices[NOISE], q, scratch):
                return NOT_A_COVARIANCE, 0
            _accept(belief, scratch)
            done = span if last else done + h
            for i in range(n):
                if not (abs(belief.x[i]) < 1e290 and scratch.terms[STD, i] < 1e145):
                    return OVERFLOW, 0
                reach = scratch.terms[REACH, i]
                scratch.terms[REACH, i] = max(reach, scratch.stages[SOLUTION, i, n + i] * done / h)
        h = min(longest, h * min(5.0, max(0.1, 0.9 * error**-0.2)))
        if done + h == done and done < span:
            return (OVERFLOW if error == math.inf else TOO_COSTLY), 0
    return OK, work
