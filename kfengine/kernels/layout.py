"""The arrays that kernels share, and where things are in them."""

from typing import NamedTuple

from kfengine.kernels.jit import Floats, Ints

# Entries of Model.sizes. DEPTH is the longest chain of states that feed one another, or FINITE where the
# series ends by itself.
STATES, INPUTS, NOISES, DISCRETE, VARYING, DEPTH, WORK, WIDEST, HOLDS = range(9)
FINITE = -1

# Model.matrices: these, then H and R for each sensor. All are padded to one square size. The first entry
# of SCALARS is the rate that scales the series, or a discrete model's step in nanoseconds.
DYNAMICS, INPUT_GAIN, NOISE_GAIN, NOISE, SCALARS, SENSOR_MATRICES = range(6)

# Columns of Model.sensors. HOLD_AT places a continuous sensor in Belief.held, and is SAMPLED otherwise.
SIZE, HOLD_AT, MAX_HOLD, SENSOR_VARIES = range(4)
SAMPLED = -1

# Columns of the event log. An event's numbers start at OFFSET in a pool: the value, then whichever of
# std, covariance and matrix its KIND flags. STAMP is the time as it was sent, before any snapping.
TIME, SEQ, KIND, SENSOR, OFFSET, STAMP = range(6)
MEASUREMENT, INPUT, ADVANCE, WITH_STD, WITH_COVARIANCE, WITH_MATRIX = 1, 2, 4, 8, 16, 32

# A row of output is [NIS, log-likelihood, any undetermined, x, P, undetermined flags, innovation].
NIS, LOG_LIKELIHOOD, ANY_UNDETERMINED, ESTIMATE = range(4)

OK, OVERFLOW, NO_VALUE, NOT_A_COVARIANCE, TOO_COSTLY = range(5)


class Model(NamedTuple):
    """A system as arrays.

    A step is one matrix [F | Q | Gamma | e] of shape (n, 2n + p + 1), where e is F's diagonal less one.
    `series` holds its Taylor coefficients, or the single step of a discrete model. Each row of `targets`
    (register, matrix, row, column, squared) puts a value from the tape into `matrices`.
    """

    sizes: Ints
    sensors: Ints
    matrices: Floats
    series: Floats
    code: Ints
    constants: Floats
    targets: Ints


class Belief(NamedTuple):
    """Views of one flat vector. The covariance is L Lᵀ + κ D Dᵀ as κ → ∞, over D's first `rank` columns.

    `held` has, for each continuous sensor, the nanoseconds that its value still holds, then the value.
    """

    rank: Floats
    x: Floats
    L: Floats
    D: Floats
    u: Floats
    held: Floats


class Scratch(NamedTuple):
    """Working space. `stages` and `terms` serve the integrator, `registers` and `clock` the tape."""

    steps: Floats
    wide: Floats
    root: Floats
    square: Floats
    H: Floats
    R: Floats
    residual: Floats
    dx: Floats
    gain: Floats
    scale: Floats
    vector: Floats
    order: Ints
    stages: Floats
    terms: Floats
    registers: Floats
    clock: Floats


class Track(NamedTuple):
    """The flat belief and the events that move it.

    `before` backs the belief up, and `unreported` takes a row of output that nobody asked for. The belief
    after every `stride` events goes to `marks`, as far as that has rows.
    """

    state: Floats
    before: Floats
    unreported: Floats
    log: Ints
    pool: Floats
    marks: Floats
    stride: int
