"""All the arrays of a run behind one pointer: handing Numba each costs more than filtering an event."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from numba.core import cgutils, types
from numba.core.datamodel import models, register_default
from numba.core.extending import intrinsic
from numba.core.imputils import impl_ret_borrowed, lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.experimental import structref

from kfengine.kernels.jit import Floats, Ints, brief
from kfengine.kernels.lanes import LANES
from kfengine.kernels.layout import HOLDS, INNOVATION, INPUTS, NONLINEAR, RUN, STATES, VARYING, WIDEST

Vector = Annotated[Floats, types.float64[::1]]
Matrix = Annotated[Floats, types.float64[:, ::1]]
Stack = Annotated[Floats, types.float64[:, :, ::1]]
Indices = Annotated[Ints, types.int64[::1]]
Table = Annotated[Ints, types.int64[:, ::1]]
Count = Annotated[int, types.int64]

# The integrator's twelve slopes, then its trial, the two estimates of its error, its starting point, and the
# diffuse directions that are set aside meanwhile.
TRIAL, FINE, COARSE, START, ASIDE, STAGES = range(12, 18)
# Rows of `terms`.
MEAN, POINT, HQ, HF, REACH, VARIANCE, STD, Q_STD, J_STD, CENTRE, SHIFT, TERMS = range(12)


class Cursor:
    """What a kernel sees. Rows that are used eight at a time are `w` wide: n, rounded up."""

    n: Count
    w: Count

    # The `Model`. `matrices` is a copy if any of them vary.
    sizes: Indices
    sensors: Table
    matrices: Stack
    series: Matrix
    code: Table
    constants: Vector
    targets: Table
    programs: Table
    gates: Matrix
    turns: Matrix

    # The belief: one flat `state`, and views of it. The covariance is L Lᵀ + κ D Dᵀ as κ → ∞, over D's first
    # `rank` columns. U is Lᵀ with padded rows. `held` has, for each continuous sensor, the nanoseconds that
    # its value still holds, then the value. `runs` has a row for each sensor's gate.
    state: Vector
    rank: Vector
    x: Vector
    u: Vector
    held: Vector
    runs: Matrix
    U: Matrix
    L: Annotated[Floats, types.float64[:, :]]
    D: Matrix

    # The events. The belief after every `stride` of them goes to `marks`, and each one's step to `trace`, as
    # far as those have rows. t is zero at `origin`. A row of output is `width` long.
    log: Table
    pool: Vector
    marks: Matrix
    trace: Matrix
    stride: Count
    origin: Count
    work: Count
    width: Count

    # Working space. `before` backs the belief up, and `unreported` takes output that nobody asked for.
    before: Vector
    unreported: Vector
    steps: Stack
    wide: Matrix
    flipped: Matrix
    product: Matrix
    spare: Matrix
    root: Matrix
    square: Matrix
    H: Matrix
    R: Matrix
    W: Matrix
    residual: Vector
    dx: Vector
    gain: Vector
    scale: Vector
    vector: Vector
    powers: Vector
    order: Indices
    present: Indices
    stages: Matrix
    terms: Matrix
    variables: Vector
    registers: Vector
    gradients: Matrix
    clock: Vector


if TYPE_CHECKING:

    class Handle(Cursor): ...

    borrow: Callable[[Handle], Cursor]
    _new: Callable[[Any], Handle]
    _HANDLE: Any

else:

    @structref.register
    class HandleType(types.StructRef):
        pass

    class Handle(structref.StructRefProxy):
        """A cursor as Python holds it. It shares the arrays that it was opened on, and keeps them alive."""

    class CursorType(types.Type):
        """A bare pointer into a handle, which kernels can pass about without counting references."""

    structref.define_boxing(HandleType, Handle)
    _FIELDS = {name: kind.__metadata__[0] for name, kind in Cursor.__annotations__.items()}
    _HANDLE, _CURSOR, _new = HandleType(list(_FIELDS.items())), CursorType("Cursor"), structref.new
    _PAYLOAD = _HANDLE.get_data_type()

    @register_default(CursorType)
    class _Model(models.PrimitiveModel):
        def __init__(self, manager, kind):
            super().__init__(manager, kind, manager.lookup(_PAYLOAD).get_value_type().as_pointer())

    @infer_getattr
    class _Attributes(AttributeTemplate):
        key = CursorType

        def generic_resolve(self, kind, name):
            return _FIELDS.get(name)

    @lower_getattr_generic(CursorType)
    def _attribute(context, builder, kind, pointer, name):
        value = getattr(cgutils.create_struct_proxy(_PAYLOAD)(context, builder, ref=pointer), name)
        return impl_ret_borrowed(context, builder, _FIELDS[name], value)

    @intrinsic
    def borrow(_, handle):
        def code(context, builder, signature, arguments):
            return structref._Utils(context, builder, handle).get_data_pointer(arguments[0])

        return _CURSOR(handle), code


@brief
def open_cursor(
    sizes: Ints,
    sensors: Ints,
    matrices: Floats,
    series: Floats,
    code: Ints,
    constants: Floats,
    targets: Ints,
    programs: Ints,
    gates: Floats,
    turns: Floats,
    state: Floats,
    log: Ints,
    pool: Floats,
    marks: Floats,
    trace: Floats,
    stride: int,
    origin: int,
    work: int,
    width: int,
) -> Handle:
    """The first ten arguments are a `Model`."""
    c, n, p, size = _new(_HANDLE), sizes[STATES], sizes[INPUTS], matrices.shape[1]
    w, span = -(-n // LANES) * LANES, -(-size // LANES) * LANES
    c.n, c.w, c.sizes, c.sensors, c.series, c.gates, c.turns = n, w, sizes, sensors, series, gates, turns
    c.matrices = matrices.copy() if len(targets) else matrices
    c.code, c.constants, c.targets, c.programs = code, constants, targets, programs
    c.log, c.pool, c.marks, c.trace = log, pool, marks, trace
    c.stride, c.origin, c.work, c.width = stride, origin, work, width

    held, D = 1 + n + p, len(state) - n * w
    runs, U = held + sizes[HOLDS], D - n * w
    c.state, c.rank, c.x, c.u = state, state[:1], state[1 : 1 + n], state[1 + n : held]
    c.held, c.runs = state[held:runs], state[runs : runs + RUN * len(sensors)].reshape(len(sensors), RUN)
    c.U, c.D = state[U:D].reshape(n, w), state[D:].reshape(n, w)
    c.L = c.U[:, :n].T

    c.before, c.unreported = np.zeros(len(state)), np.zeros(INNOVATION + 2 * sizes[WIDEST])
    # Lanes run past the end of a step's last row, hence the slack.
    step = n * (2 * n + p + 1)
    c.steps = np.zeros(3 * step + LANES)[: 3 * step].reshape(3, n, 2 * n + p + 1)
    c.wide = np.zeros((n, 2 * n))
    narrow, squares, vectors = np.zeros((4, n, w)), np.zeros((4, size, span)), np.zeros((4 + TERMS, span))
    c.flipped, c.product, c.spare, c.W = narrow[0], narrow[1], narrow[2], narrow[3]
    c.root, c.square, c.H, c.R = squares[0], squares[1], squares[2], squares[3]
    c.residual, c.dx, c.gain, c.scale = vectors[0], vectors[1], vectors[2], vectors[3]
    c.terms, c.vector, c.powers = vectors[4:], np.zeros(3 * span + INNOVATION), np.zeros(len(series))
    indices = np.zeros(3 * size + 1 + size, np.int64)
    c.order, c.present = indices[size:], indices[:size]
    integrates = sizes[VARYING] or sizes[HOLDS] or sizes[NONLINEAR]
    c.stages = np.zeros((STAGES + 1 if integrates else 0, n * ((4 * n + LANES) // LANES * LANES)))
    tape = np.zeros(n + p + 2 + len(code))
    c.variables, c.clock, c.registers = tape[: n + p + 1], tape[n + p + 1 : n + p + 2], tape[n + p + 2 :]
    c.gradients = np.zeros((len(code), n))
    c.clock[0] = math.nan
    return c
