"""One event for a bank of modes: mix, step each mode, weigh them, and sum them up."""

import math

import numpy as np

from kfengine.kernels.common.cursor import Cursor
from kfengine.kernels.common.events import (
    INPUT,
    MEASUREMENT,
    RECOVER,
    WITH_COVARIANCE,
    WITH_MATRIX,
    WITH_STD,
    WITH_VARIANCES,
)
from kfengine.kernels.common.lanes import copy
from kfengine.kernels.common.layout import (
    APPLIED,
    BLAME,
    GATED,
    INNOVATION,
    LOG_LIKELIHOOD,
    NIS,
    NO_VALUE,
    NOT_A_COVARIANCE,
    OK,
    OUTCOME,
    OUTLIER,
    OVERFLOW,
    PREPARED,
    PROBATION,
    RECOVERED,
    SIZE,
    UNCONFIRMED,
    VELOCITY,
)
from kfengine.kernels.common.memory import address_of
from kfengine.kernels.common.small import assign
from kfengine.kernels.jit import Floats, Vector, exported, inlined, kernel
from kfengine.kernels.linear.report import LARGEST
from kfengine.kernels.linear.single import step_single
from kfengine.kernels.linear.state import wipe
from kfengine.kernels.multiple.afresh import forget, may_start_afresh
from kfengine.kernels.multiple.bank import BRANCHED, JOINT, MODE_BLAME, Bank, bank_at, mode_cursor
from kfengine.kernels.multiple.chain import advance_chain, heaviest, weigh
from kfengine.kernels.multiple.mixing import keep_branch, start_mode, sum_up
from kfengine.kernels.multiple.surprise import note_innovation, note_nis
from kfengine.kernels.prepared.readings import keep_in_range, prepare


@inlined
def _memory_start(c: Cursor) -> int:
    """Where `memory` is in the state, and so in its backup."""
    return (address_of(c.memory) - address_of(c.state)) // 8


@inlined
def _clear_memory(c: Cursor) -> None:
    """Branches that do not exist are zero, so that equal beliefs have equal bytes."""
    memory = c.memory
    for i in range(len(memory)):
        memory[i] = 0.0


@kernel
def _mix(c: Cursor, b: Bank, memory: Floats, mode: int) -> None:
    """Start the mode from all the others, each by the chance that the chain came from there."""
    total = 0.0
    for source in range(b.modes):
        total += b.joint[source, mode]
    for source in range(b.modes):
        b.weights[source] = b.joint[source, mode] / total
    start_mode(mode_cursor(c, b, mode), b, memory, mode)


@kernel
def _step_mode(
    c: Cursor, b: Bank, mode: int, now: int, time: int, kind: int, sensor: int, data: Floats
) -> int:
    """The input and the gates' runs belong to the bank, which lends them to each mode."""
    m = mode_cursor(c, b, mode)
    m.origin, m.work, m.latitude = c.origin, c.work, c.latitude
    for j in range(len(m.u)):
        m.u[j] = c.u[j]
    assign(c.runs, m.runs)
    if kind & MEASUREMENT and kind & WITH_MATRIX:
        size = c.sensors[sensor, SIZE]
        at = size * (1 + (kind & (WITH_STD | WITH_VARIANCES) != 0) + size * (kind & WITH_COVARIANCE != 0))
        for i in range(at):
            b.reading[i] = data[i]
        for i in range(size):
            for k in range(m.n):
                b.reading[at + i * m.n + k] = data[at + i * c.n + b.places[mode, k]]
        data = b.reading
    status = step_single(m, now, time, kind, sensor, data, m.unreported)
    names_a_field = status % BLAME == NO_VALUE or status % BLAME == NOT_A_COVARIANCE
    return status + MODE_BLAME * (mode + 1) if names_a_field else status


@kernel
def _pass_time(c: Cursor, b: Bank, now: int, time: int, kind: int, sensor: int, data: Floats) -> int:
    """Carry every branch to an event that brings no reading, and sum them up as if one came now."""
    before, memory, count = c.before[_memory_start(c) :], c.memory, b.modes
    if time <= now:
        return OK
    _clear_memory(c)
    memory[BRANCHED] = 1.0
    for mode in range(count):
        m = mode_cursor(c, b, mode)
        for source in range(count):
            for i in range(count):
                b.weights[i] = 1.0 if i == source else 0.0
            start_mode(m, b, before, mode)
            status = _step_mode(c, b, mode, now, time, kind, sensor, data)
            if status != OK:
                return status
            keep_branch(m, b, memory, source, mode)
            memory[JOINT + source * count + mode] = b.joint[source, mode]
        _mix(c, b, memory, mode)
    return OK if sum_up(c, b, b.predicted) else OVERFLOW


@kernel
def _pass_reading(c: Cursor, b: Bank, now: int, time: int, kind: int, sensor: int) -> int:
    """The same for a reading that is not used."""
    for i in range(c.sensors[sensor, SIZE]):
        b.reading[i] = math.nan
    return _pass_time(c, b, now, time, kind & ~WITH_MATRIX, sensor, b.reading)


@kernel
def _try(c: Cursor, b: Bank, now: int, time: int, kind: int, sensor: int, data: Floats, gated: bool) -> int:
    """Mix, and give every mode the reading. Only the modes' cursors keep anything of it."""
    before, is_velocity = c.before[_memory_start(c) :], c.sensors[sensor, PREPARED] & VELOCITY
    for mode in range(b.modes):
        if b.afresh:
            forget(mode_cursor(c, b, mode))
        else:
            _mix(c, b, before, mode)
        gates = mode_cursor(c, b, mode).gates
        for count in range(gates.shape[1] if c.sizes[GATED] else 0):
            gates[sensor, count] = c.gates[sensor, count] if gated else math.inf
        status = _step_mode(c, b, mode, now, time, kind & ~MEASUREMENT, sensor, data) if is_velocity else OK
        if status != OK:
            return status
    if is_velocity:
        # Likelihoods compare only if all modes get the same reading, so the mixture says where north is.
        sum_up(c, b, b.predicted)
        now = time
    if c.sensors[sensor, PREPARED]:
        kind = prepare(c, sensor, kind, data, c.vector)
        data = c.reading
    for mode in range(b.modes):
        status = _step_mode(c, b, mode, now, time, kind, sensor, data)
        if status != OK:
            return status
    return OK


@kernel
def _note_surprise(c: Cursor, b: Bank, sensor: int, kind: int, row: Floats) -> int:
    """Weigh the modes, and fill in the row. Returns how many components the reading has."""
    row[NIS], row[LOG_LIKELIHOOD] = math.nan, weigh(c, b)
    count = note_innovation(c, b, sensor, row)
    if not math.isnan(row[LOG_LIKELIHOOD]):
        note_nis(c, b, sensor, kind, count, row)
    return count


@kernel
def _fails_everywhere(c: Cursor, b: Bank, gate: float) -> bool:
    """A mode that could not predict the reading passes it."""
    failed = True
    for mode in range(b.modes):
        failed &= mode_cursor(c, b, mode).unreported[NIS] > gate
    return failed


@kernel
def _keep_runs(c: Cursor, b: Bank, likeliest: Cursor, sensor: int, gate: float) -> None:
    """The bank takes the likeliest mode's runs, but its start stays unconfirmed while any mode's does.

    A mode with more states is later in fixing them, and until then the others take every reading on trust.
    So they cannot confirm the start by a reading that it rejects.
    """
    was_unconfirmed = c.runs[sensor, PROBATION] == UNCONFIRMED
    assign(likeliest.runs, c.runs)
    for mode in range(b.modes):
        m = mode_cursor(c, b, mode)
        if was_unconfirmed and m.n > likeliest.n and m.unreported[NIS] > gate:
            c.runs[sensor, PROBATION] = UNCONFIRMED
        for other in range(len(m.runs)):
            if m.runs[other, PROBATION] == UNCONFIRMED:
                c.runs[other, PROBATION] = UNCONFIRMED


@kernel
def _read(c: Cursor, b: Bank, now: int, time: int, kind: int, sensor: int, data: Floats, row: Floats) -> int:
    """Every mode takes a reading that any would. If none would, their gates say whether to give in to it."""
    status = _try(c, b, now, time, kind, sensor, data, False)
    if status != OK:
        return status
    count = _note_surprise(c, b, sensor, kind, row)
    if _fails_everywhere(c, b, c.gates[sensor, count]):
        status, patient = _try(c, b, now, time, kind, sensor, data, True), True
        for mode in range(b.modes):
            patient &= mode_cursor(c, b, mode).unreported[OUTCOME] == OUTLIER
        if status == OK and patient:
            assign(mode_cursor(c, b, heaviest(b.probabilities)).runs, c.runs)
            row[OUTCOME] = OUTLIER
            return _pass_reading(c, b, now, time, kind, sensor)
        status = _try(c, b, now, time, kind | RECOVER, sensor, data, True)
        if status != OK:
            return status
        _note_surprise(c, b, sensor, kind, row)
        # Each mode was widened until the reading fitted, so it says nothing about which is right.
        for mode in range(b.modes):
            b.probabilities[mode] = b.predicted[mode]
    likeliest = mode_cursor(c, b, heaviest(b.probabilities))
    row[OUTCOME] = RECOVERED if likeliest.unreported[OUTCOME] == RECOVERED else APPLIED
    _keep_runs(c, b, likeliest, sensor, c.gates[sensor, count])
    _clear_memory(c)
    for mode in range(b.modes):
        keep_branch(mode_cursor(c, b, mode), b, c.memory, mode, mode)
        c.memory[JOINT + mode * (b.modes + 1)] = b.probabilities[mode]
    return OK if sum_up(c, b, b.probabilities) else OVERFLOW


@kernel
def _has_value(c: Cursor, kind: int, sensor: int, data: Floats, row: Floats) -> bool:
    """Whether a reading has a component that can be used. One that is wholly out of range is an outlier."""
    found, prepared = False, c.sensors[sensor, PREPARED]
    if prepared:
        row[OUTCOME] = APPLIED if keep_in_range(c, sensor, kind, data) else OUTLIER
        data = c.reading
    for i in range(c.sensors[sensor, SIZE]):
        row[INNOVATION + i] = math.nan
        found |= not math.isnan(data[i])
    return found


@kernel
def _restore(c: Cursor) -> None:
    copy(c.before, 0, c.state, 0, len(c.state))
    wipe(c)


@inlined
def _in_range(c: Cursor) -> bool:
    size, U = 0.0, c.U
    for i in range(c.n):
        size += abs(c.x[i])
        for j in range(i, c.n):
            size += U[i, j] * U[i, j]
    return size < LARGEST


@exported
def step_modes(c: Cursor, now: int, time: int, kind: int, sensor: int, data: Vector, row: Vector) -> int:
    """`step` for a model of the type `multiple`."""
    b = bank_at(address_of(c.annex))
    copy(c.state, 0, c.before, 0, len(c.state))
    advance_chain(b, c.memory, float(np.uint64(max(now, time)) - np.uint64(now)) / 1e9)
    row[NIS], row[LOG_LIKELIHOOD], row[OUTCOME] = math.nan, math.nan, APPLIED
    if not kind & MEASUREMENT:
        status = _pass_time(c, b, now, time, kind, sensor, data)
    elif _has_value(c, kind, sensor, data, row):
        status = _read(c, b, now, time, kind, sensor, data, row)
        if status == OVERFLOW and may_start_afresh(c, c.before[_memory_start(c) :], sensor, data):
            _restore(c)
            b.afresh = 1
            status = _read(c, b, time, time, kind, sensor, data, row)
            b.afresh = 0
            row[OUTCOME] = RECOVERED
    else:
        status = _pass_reading(c, b, now, time, kind, sensor)
    for j in range(len(c.u) if kind & INPUT else 0):
        c.u[j] = data[j]
    if status == OK and not _in_range(c):
        status = OVERFLOW
    if status != OK:
        _restore(c)
    return status
