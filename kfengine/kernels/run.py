"""The one loop that live events, replays and queries all go through."""

import math

import numpy as np

from kfengine.kernels.discretize import continuous_step, repeated_step, varying_steps
from kfengine.kernels.integrate import STAGES, TERMS, integrate
from kfengine.kernels.jit import Floats, Ints, entry, inlined, inner
from kfengine.kernels.layout import (
    DISCRETE,
    HOLD_AT,
    HOLDS,
    INPUT,
    INPUTS,
    KIND,
    MAX_HOLD,
    MEASUREMENT,
    OFFSET,
    OK,
    OVERFLOW,
    SAMPLED,
    SCALARS,
    SENSOR,
    SIZE,
    STATES,
    TIME,
    VARYING,
    WIDEST,
    WORK,
    Belief,
    Model,
    Scratch,
)
from kfengine.kernels.predict import predict
from kfengine.kernels.update import update, whiten

# A row of output is [NIS, log-likelihood, any undetermined, x, P, undetermined flags, innovation].
NIS, LOG_LIKELIHOOD, ANY_UNDETERMINED, ESTIMATE = range(4)
LARGEST = 1e300
UNDETERMINED_WIDENING = 1e12


@inner
def _between(start: int, end: int) -> float:
    """Nanoseconds from one time to a later one. Unsigned, since the gap may exceed 292 years."""
    return float(np.uint64(end) - np.uint64(start))


@inlined
def _propagate(model: Model, belief: Belief, t: float, gap: float, scratch: Scratch) -> int:
    """Carry the belief from t seconds over `gap` nanoseconds."""
    if model.sizes[DISCRETE]:
        count = int(min(max(gap / model.matrices[SCALARS, 0, 0] + 0.5, 1.0), 9e18))
        if model.sizes[VARYING]:
            status = varying_steps(model, t, count, scratch)
            if status != OK:
                return status
        else:
            repeated_step(model, count, scratch)
        return OK if predict(belief, scratch.steps[0], scratch) else OVERFLOW
    left, work = gap, model.sizes[WORK]
    while left > 0.0:
        # Cut the gap wherever a held reading runs out.
        span, holding = left, False
        for sensor in range(model.sensors.shape[0]):
            at = model.sensors[sensor, HOLD_AT]
            if at != SAMPLED and belief.held[at] > 0.0:
                span, holding = min(span, belief.held[at]), True
        if holding or model.sizes[VARYING]:
            status, work = integrate(model, belief, t, span / 1e9, work, scratch)
            if status != OK:
                return status
        else:
            continuous_step(model, span / 1e9, scratch)
            if not predict(belief, scratch.steps[0], scratch):
                return OVERFLOW
        for sensor in range(model.sensors.shape[0] if holding else 0):
            at = model.sensors[sensor, HOLD_AT]
            if at != SAMPLED:
                belief.held[at] = max(belief.held[at] - span, 0.0)
        t += span / 1e9
        left -= span
    return OK


@inlined
def _apply(
    model: Model, belief: Belief, t: float, event: Ints, data: Floats, row: Floats, scratch: Scratch
) -> int:
    """Apply an event at its own time, and note in `row` how surprising it was."""
    n, kind, sensor = belief.x.shape[0], event[KIND], event[SENSOR]
    row[NIS] = row[LOG_LIKELIHOOD] = math.nan
    if kind & INPUT:
        for j in range(belief.u.shape[0]):
            belief.u[j] = data[j]
    elif kind & MEASUREMENT and model.sensors[sensor, HOLD_AT] != SAMPLED:
        at = model.sensors[sensor, HOLD_AT]
        belief.held[at] = 0.0
        for j in range(model.sensors[sensor, SIZE]):
            belief.held[at + 1 + j] = data[j]
            if not math.isnan(data[j]):
                belief.held[at] = model.sensors[sensor, MAX_HOLD]
    elif kind & MEASUREMENT:
        status, count = whiten(model, sensor, t, kind, data, belief.x, row[ESTIMATE + n * (n + 2) :], scratch)
        if status != OK or count == 0:
            return status
        fixed, nis, log_likelihood = update(belief, count, scratch)
        if not math.isfinite(log_likelihood):
            return OVERFLOW
        if not fixed:
            row[NIS], row[LOG_LIKELIHOOD] = nis, log_likelihood
    return OK


@inlined
def _in_range(belief: Belief) -> bool:
    n, total = belief.x.shape[0], 0.0
    for i in range(n):
        total += abs(belief.x[i])
        for j in range(i + 1):
            total += belief.L[i, j] ** 2
        for j in range(int(belief.rank[0])):
            total += abs(belief.D[i, j])
    return total < LARGEST


@inlined
def _report(belief: Belief, row: Floats) -> None:
    n, L = belief.x.shape[0], belief.L
    P, flags = ESTIMATE + n, ESTIMATE + n + n * n
    row[ANY_UNDETERMINED] = belief.rank[0]
    for i in range(n):
        row[ESTIMATE + i] = belief.x[i]
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += L[i, k] * L[j, k]
            row[P + i * n + j] = row[P + j * n + i] = total
        row[flags + i] = 0.0
        for j in range(int(belief.rank[0])):
            if belief.D[i, j] != 0.0:
                row[flags + i] = 1.0
        if row[flags + i]:
            size = max(1.0, row[P + i * n + i], belief.x[i] ** 2)
            row[P + i * n + i] += min(UNDETERMINED_WIDENING * size, LARGEST)


@entry
def run(
    sizes: Ints,
    sensors: Ints,
    matrices: Floats,
    series: Floats,
    code: Ints,
    constants: Floats,
    targets: Ints,
    state: Floats,
    log: Ints,
    pool: Floats,
    start: int,
    stop: int,
    now: int,
    origin: int,
    marks: Floats,
    stride: int,
    out: Floats,
    first: int,
) -> tuple[int, int]:
    """Take `state`, which holds at `now`, through the events log[start:stop]. `origin` is where t = 0.

    The first seven arguments are a `Model`. The state after every `stride` events goes to `marks`, as far as
    it has rows. Event `first` and those after it report to the rows of `out`, the last of which is reused.
    Returns the position reached and a status. An event that fails leaves the state as it was before it.
    """
    n, p, size = sizes[STATES], sizes[INPUTS], matrices.shape[1]
    # Models are shared, so one whose matrices vary is evaluated in a copy.
    model = Model(
        sizes, sensors, matrices.copy() if len(targets) else matrices, series, code, constants, targets
    )
    L, D, u = 1 + n, 1 + n + n * n, 1 + n + 2 * n * n
    belief = Belief(
        state[:1],
        state[1:L],
        state[L:D].reshape(n, n),
        state[D:u].reshape(n, n),
        state[u : u + p],
        state[u + p :],
    )
    squares, vectors = np.empty((4, size, size)), np.empty((5 + TERMS, 2 * size))
    width = ESTIMATE + n * (n + 2) + sizes[WIDEST]
    spare = np.empty(1 + len(code) + width + len(state))
    spare[0] = math.nan
    unreported, before = spare[1 + len(code) : 1 + len(code) + width], spare[1 + len(code) + width :]
    scratch = Scratch(
        np.empty((3, n, 2 * n + p + 1)),
        np.empty((n, 2 * n)),
        squares[0],
        squares[1],
        squares[2],
        squares[3],
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
        np.empty(2 * size, np.int64),
        np.empty((STAGES if sizes[VARYING] or sizes[HOLDS] else 0, n, 3 * n + 2)),
        vectors[5:],
        spare[1 : 1 + len(code)],
        spare[:1],
    )
    for position in range(start, stop):
        for j in range(len(state)):
            before[j] = state[j]
        index = min(position - first, len(out) - 1)
        row = out[index] if index >= 0 else unreported
        event, status = log[position], OK
        if event[TIME] > now:
            status = _propagate(
                model, belief, _between(origin, now) / 1e9, _between(now, event[TIME]), scratch
            )
            now = event[TIME]
        if status == OK:
            status = _apply(
                model, belief, _between(origin, now) / 1e9, event, pool[event[OFFSET] :], row, scratch
            )
        if status == OK and not _in_range(belief):
            status = OVERFLOW
        if status != OK:
            for j in range(len(state)):
                state[j] = before[j]
            return position, status
        if index >= 0:
            _report(belief, row)
        if (position + 1) % stride == 0 and (position + 1) // stride < len(marks):
            for j in range(len(state)):
                marks[(position + 1) // stride, j] = state[j]
    return stop, OK
