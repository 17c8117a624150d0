"""All the arrays of a run, gathered once: handing Numba each of them costs more than filtering an event."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numba.core import types
from numba.experimental import structref

from kfengine.kernels.integrate import STAGES, TERMS
from kfengine.kernels.jit import Floats, Ints, entry
from kfengine.kernels.layout import (
    ESTIMATE,
    HOLDS,
    INPUTS,
    STATES,
    VARYING,
    WIDEST,
    Belief,
    Model,
    Scratch,
    Track,
)

if TYPE_CHECKING:
    from typing import NamedTuple

    class Cursor(NamedTuple):
        model: Model
        belief: Belief
        scratch: Scratch
        track: Track

else:

    @structref.register
    class CursorType(types.StructRef):
        pass

    class Cursor(structref.StructRefProxy):
        """Opaque to Python. It shares the arrays that it was opened on, and keeps them alive."""

    structref.define_proxy(Cursor, CursorType, ["model", "belief", "scratch", "track"])


@entry
def open_cursor(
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
    marks: Floats,
    stride: int,
) -> Cursor:
    """The first seven arguments are a `Model`; the rest belong to a `Track`."""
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
    squares, vectors, clock = np.empty((4, size, size)), np.empty((5 + TERMS, 2 * size)), np.empty(1)
    clock[0] = math.nan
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
        np.empty(len(code)),
        clock,
    )
    unreported = np.empty(ESTIMATE + n * (n + 2) + sizes[WIDEST])
    return Cursor(
        model, belief, scratch, Track(state, np.empty(len(state)), unreported, log, pool, marks, stride)
    )
