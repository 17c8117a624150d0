"""The measurement update, one whitened component at a time."""

import math

from kfengine.kernels.diffuse import fix_unknown
from kfengine.kernels.factors import absorb, cholesky
from kfengine.kernels.jit import Floats, inlined
from kfengine.kernels.layout import (
    NOT_A_COVARIANCE,
    OK,
    SENSOR_MATRICES,
    SENSOR_VARIES,
    SIZE,
    STATES,
    WITH_COVARIANCE,
    WITH_MATRIX,
    WITH_STD,
    Belief,
    Model,
    Scratch,
)
from kfengine.kernels.varying import is_covariance, refresh

LOG_TWO_PI = math.log(2.0 * math.pi)


@inlined
def whiten(
    model: Model,
    sensor: int,
    t: float,
    kind: int,
    data: Floats,
    x: Floats,
    innovation: Floats,
    scratch: Scratch,
) -> tuple[int, int]:
    """Turn a reading's present components into independent ones with unit noise.

    Leaves z − H x in `innovation`, and in the scratch R's factor C, C⁻¹H and C⁻¹(z − H x). Returns a
    status and the number of components.
    """
    n, m, at = model.sizes[STATES], model.sensors[sensor, SIZE], SENSOR_MATRICES + 2 * sensor
    H, C, residual, present = scratch.H, scratch.R, scratch.residual, scratch.order
    if model.sensors[sensor, SENSOR_VARIES]:
        own_noise = kind & (WITH_STD | WITH_COVARIANCE)
        status = refresh(model, t, at + 1 if kind & WITH_MATRIX else at, at if own_noise else at + 1, scratch)
        if status != OK:
            return status, 0
        if not own_noise and not is_covariance(model.matrices[at + 1], m, scratch):
            return NOT_A_COVARIANCE, 0
    matrix_at = m + (m if kind & WITH_STD else 0) + (m * m if kind & WITH_COVARIANCE else 0)
    count = 0
    for i in range(m):
        value = data[i]
        if not math.isnan(value):
            present[count] = i
            for j in range(n):
                h = data[matrix_at + i * n + j] if kind & WITH_MATRIX else model.matrices[at, i, j]
                H[count, j] = h
                value -= h * x[j]
            for k in range(count + 1):
                if kind & WITH_STD:
                    C[count, k] = data[m + i] * data[m + i] if k == count else 0.0
                elif kind & WITH_COVARIANCE:
                    C[count, k] = data[m + i * m + present[k]]
                else:
                    C[count, k] = model.matrices[at + 1, i, present[k]]
            residual[count] = value
            count += 1
        innovation[i] = value
    if not cholesky(C, count):
        return NOT_A_COVARIANCE, 0
    for i in range(count):
        for k in range(i):
            if C[i, k] != 0.0:
                residual[i] -= C[i, k] * residual[k]
                for j in range(n):
                    H[i, j] -= C[i, k] * H[k, j]
        inverse = 1.0 / C[i, i]
        residual[i] *= inverse
        for j in range(n):
            H[i, j] *= inverse
    return OK, count


@inlined
def correct(belief: Belief, count: int, scratch: Scratch) -> tuple[bool, float, float]:
    """Apply the whitened components in the scratch to the factors, and leave the mean's change in `dx`.

    Returns whether they fixed an unknown direction, their NIS, and the log of their standard deviations.
    """
    n, dx = belief.x.shape[0], scratch.dx
    fixed, nis, log_std = False, 0.0, 0.0
    for j in range(n):
        dx[j] = 0.0
    for i in range(count):
        h, v = scratch.H[i], scratch.residual[i]
        for j in range(n):
            v -= h[j] * dx[j]
        if belief.rank[0] > 0 and fix_unknown(belief, h, scratch):
            fixed = True
        else:
            s = absorb(belief.L, h, scratch.gain)
            v /= s
            nis += v * v
            log_std += math.log(s)
        for j in range(n):
            dx[j] += scratch.gain[j] * v
    return fixed, nis, log_std


@inlined
def update(belief: Belief, count: int, scratch: Scratch) -> tuple[bool, float, float]:
    """Apply a whitened reading. Returns as `correct` does, with the log-likelihood last."""
    fixed, nis, log_std = correct(belief, count, scratch)
    for j in range(belief.x.shape[0]):
        belief.x[j] += scratch.dx[j]
    for i in range(count):
        log_std += math.log(scratch.R[i, i])
    return fixed, nis, -0.5 * (nis + count * LOG_TWO_PI) - log_std
