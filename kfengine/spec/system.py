"""A spec as a linear system, augmented with its shaping filters and laid out for the kernels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kfengine.clock import duration_ns
from kfengine.errors import InvalidError, NumericalError, UnsupportedError
from kfengine.kernels import layout
from kfengine.kernels.jit import Floats, Ints
from kfengine.kernels.preparation import evaluate_tape, lower_factor
from kfengine.limits import DEFAULT_LIMITS, Limits
from kfengine.spec.dynamics import Dynamics, check_limit, read_dynamics
from kfengine.spec.expressions import TapeBuilder
from kfengine.spec.fields import suggest
from kfengine.spec.matrices import Entries, check_covariance, read_covariance, read_matrix, read_std
from kfengine.spec.schema import Discrete, SensorSpec, Spec
from kfengine.spec.series import pack_step, taylor_series


@dataclass(frozen=True)
class Sensor:
    """`bias_at` is the index of its first bias state, if it has any."""

    name: str
    index: int
    size: int
    continuous: bool
    max_hold: float | None
    bias_at: int | None


@dataclass(frozen=True, eq=False)
class System:
    """Immutable, so that filters may share it. `sources` gives the field and text of each expression."""

    states: tuple[str, ...]
    own_states: int
    inputs: int
    step: float | None
    sensors: Mapping[str, Sensor]
    initial_state: Floats
    initial_factor: Floats
    diffuse: bool
    model: layout.Model
    sources: tuple[tuple[str, str], ...]

    @property
    def varying(self) -> bool:
        return bool(self.sources)

    def dynamics_at(self, t: float) -> tuple[Floats, Floats, Floats]:
        """A (or F), B, and the noise as the states feel it, at t seconds."""
        n, q = len(self.states), self.model.sizes[layout.NOISES]
        A, B, G, N = self._matrices_at(t, layout.DYNAMICS, layout.NOISE)
        self._check(N[:q, :q], "model", t, definite=False)
        return A[:n, :n].copy(), B[:n, : self.inputs].copy(), G[:n, :q] @ N[:q, :q] @ G[:n, :q].T

    def sensor_at(self, name: str, t: float) -> tuple[Floats, Floats]:
        """H and R at t seconds."""
        m, at = self.sensors[name].size, layout.SENSOR_MATRICES + 2 * self.sensors[name].index
        H, R = self._matrices_at(t, at, at + 1)
        self._check(R[:m, :m], f"sensors.{name}", t, definite=True)
        return H[:m, : len(self.states)].copy(), R[:m, :m].copy()

    def _matrices_at(self, t: float, first: int, last: int) -> Floats:
        matrices = self.model.matrices[first : last + 1].copy()
        registers = evaluate_tape(self.model.code, self.model.constants, float(t))
        for (register, matrix, i, j, squared), (field, text) in zip(
            self.model.targets, self.sources, strict=True
        ):
            if first <= matrix <= last:
                value = float(registers[register])
                if not np.isfinite(value) or (squared and value < 0):
                    raise NumericalError(
                        f"{field} has no valid value at t = {t:g}: {text!r} is {value}.", field
                    )
                matrices[matrix - first, i, j] = value * value if squared else value
        return matrices

    def _check(self, noise: Floats, field: str, t: float, definite: bool) -> None:
        if self.varying:
            try:
                check_covariance(noise, f"The noise of {field} at t = {t:g}", definite)
            except InvalidError as error:
                raise NumericalError(error.detail, field) from None


@dataclass(frozen=True)
class _Shaping:
    """An added Gauss–Markov state."""

    name: str
    field: str
    variance: float
    time_constant: float
    drives: int | None = None


def _state_index(name: str, states: list[str], field: str) -> int:
    if name not in states:
        raise InvalidError(f"{field} names {name!r}, which is not a state. {suggest(name, states)}", field)
    return states.index(name)


def _added_states(spec: Spec, own: list[str], limits: Limits) -> tuple[list[_Shaping], dict[str, Sensor]]:
    """The disturbances and biases, and the sensors, which say where their biases are."""
    added, sensors = [], {}
    disturbances = [] if isinstance(spec.model, Discrete) else spec.model.disturbances or []
    check_limit(len(own) + len(disturbances), limits.states, "states", "model.disturbances")
    for i, item in enumerate(disturbances):
        field = f"model.disturbances.{i}"
        drives = _state_index(
            item.drives, own + [other.name for other in disturbances[:i]], f"{field}.drives"
        )
        added.append(_Shaping(item.name, f"{field}.name", item.std**2, item.time_constant, drives))
    check_limit(len(spec.sensors), limits.sensors, "sensors", "sensors")
    for index, (name, sensor) in enumerate(spec.sensors.items()):
        field, size = f"sensors.{name}", len(sensor.observes or sensor.matrix or ())
        check_limit(size, limits.components, "components", field)
        bias_at = len(own) + len(added) if sensor.bias else None
        if sensor.bias:
            check_limit(len(own) + len(added) + size, limits.states, "states", f"{field}.bias")
            variances = np.diag(read_std(sensor.bias.std, f"{field}.bias.std", size, positive=False).numbers)
            for i, variance in enumerate(variances):
                added.append(
                    _Shaping(f"{name}_bias_{i}", f"{field}.bias", variance, sensor.bias.time_constant)
                )
        sensors[name] = Sensor(name, index, size, sensor.noise_density is not None, sensor.max_hold, bias_at)
    return added, sensors


def _state_names(spec: Spec, own: list[str], added: list[_Shaping]) -> list[str]:
    names: list[str] = []
    own_field = "model.axes" if hasattr(spec.model, "axes") else "model.states"
    for name, field in [(name, own_field) for name in own] + [(state.name, state.field) for state in added]:
        if name in names:
            raise InvalidError(f"{field} makes a second state called {name!r}. Rename one.", field)
        names.append(name)
    return names


def read_sensor_matrix(
    value: list[list[float | str]], field: str, sensor: Sensor, own: int, n: int
) -> Entries:
    """H over all n states, from a matrix over the model's own or over all. The sensor's biases are added."""
    columns = n if len(value[0]) == n else own
    given = read_matrix(
        value, field, sensor.size, columns, "a row for each component, a column for each state"
    )
    H = np.zeros((sensor.size, n))
    H[:, :columns] = given.numbers
    if sensor.bias_at is not None:
        H[:, sensor.bias_at : sensor.bias_at + sensor.size] = np.eye(sensor.size)
    return Entries(field, H, given.expressions)


def _sensor_matrices(spec: SensorSpec, sensor: Sensor, states: list[str], own: int) -> list[Entries]:
    field = f"sensors.{sensor.name}"
    picked = [_state_index(name, states, f"{field}.observes") for name in spec.observes or ()]
    matrix = spec.matrix or np.eye(len(states))[picked].tolist()
    H = read_sensor_matrix(matrix, f"{field}.matrix", sensor, own, len(states))
    if spec.std is not None:
        return [H, read_std(spec.std, f"{field}.std", sensor.size)]
    key = "noise_density" if sensor.continuous else "covariance"
    return [H, read_covariance(getattr(spec, key), f"{field}.{key}", sensor.size, definite=True)]


def _augment(dynamics: Dynamics, added: list[_Shaping], step: float | None) -> list[Entries]:
    """A, B, G and N with the shaping filters."""
    extra, (own, noises) = len(added), dynamics.G.numbers.shape
    parts = dynamics.A, dynamics.B, dynamics.G, dynamics.N
    A, B, G, N = (
        np.pad(part.numbers, ((0, extra), (0, 0 if part is dynamics.B else extra))) for part in parts
    )
    for k, state in enumerate(added):
        i, j, rate = own + k, noises + k, 1 / state.time_constant
        G[i, j] = 1
        if step is None:
            A[i, i], N[j, j] = -rate, 2 * state.variance * rate
        else:
            A[i, i], N[j, j] = np.exp(-step * rate), -state.variance * np.expm1(-2 * step * rate)
        if state.drives is not None:
            A[state.drives, i] = 1
    return [
        Entries(part.name, full, part.expressions) for part, full in zip(parts, (A, B, G, N), strict=True)
    ]


def _prior(spec: Spec, dynamics: Dynamics, added: list[_Shaping]) -> tuple[Floats, Floats]:
    own = len(dynamics.states)
    x, P = np.zeros(own + len(added)), np.diag([0.0] * own + [state.variance for state in added])
    if spec.initial is not None:
        state = np.atleast_1d(spec.initial.state)
        if len(state) != own:
            names = ", ".join(dynamics.states)
            raise InvalidError(
                f"initial.state takes {own} values ({names}) but got {len(state)}.", "initial.state"
            )
        if np.abs(state).max() > 1e290:
            raise InvalidError("initial.state has a value past 1e290. Use larger units.", "initial.state")
        x[:own] = state
        P[:own, :own] = read_covariance(spec.initial.covariance, "initial.covariance", own).numbers
    elif dynamics.stationary is not None:
        P[:own, :own] = dynamics.stationary
    return x, lower_factor(P)


def _lay_out(
    parts: dict[int, Entries], size: int, limits: Limits
) -> tuple[Floats, Ints, Floats, Ints, tuple[tuple[str, str], ...]]:
    """The padded matrices, the tape's code and constants, its targets, and their sources."""
    matrices, tape = np.zeros((max(parts) + 1, size, size)), TapeBuilder(["t"], None, limits)
    expressions = []
    for index, part in parts.items():
        rows, columns = part.numbers.shape
        matrices[index, :rows, :columns] = part.numbers
        for i, j, text in part.expressions:
            expressions.append(((tape.add(text, part.name), index, i, j, part.squared), (part.name, text)))
    code, constants = tape.finish()
    # An expression without t, such as "2*pi", is a number: its model stays constant, and exact.
    registers, varying = evaluate_tape(code, constants, 0.0), []
    for (register, index, i, j, squared), (field, text) in expressions:
        value = float(registers[register])
        if tape.varies(register):
            varying.append(((register, index, i, j, squared), (field, text)))
        elif not np.isfinite(value) or (squared and value < 0):
            raise InvalidError(f"{field} has no valid value: {text!r} is {value}.", field)
        else:
            matrices[index, i, j] = value * value if squared else value
    targets = np.array([target for target, _ in varying], np.int64).reshape(-1, 5)
    for index, part in parts.items():
        of_sensor = index >= layout.SENSOR_MATRICES
        is_noise = (index - layout.SENSOR_MATRICES) % 2 if of_sensor else index == layout.NOISE
        if is_noise and part.expressions and index not in targets[:, 1]:
            rows = len(part.numbers)
            check_covariance(matrices[index, :rows, :rows], part.name, definite=of_sensor)
    return matrices, code, constants, targets, tuple(source for _, source in varying)


def _sensor_table(sensors: dict[str, Sensor], targets: Ints) -> tuple[Ints, int]:
    """The kernels' table of sensors, and the room that their held values need."""
    rows, holds = [], 0
    varying = set(((targets[:, 1] - layout.SENSOR_MATRICES) // 2).tolist())
    for sensor in sensors.values():
        hold_at = holds if sensor.continuous else layout.SAMPLED
        rows.append((sensor.size, hold_at, duration_ns(sensor.max_hold or 0), sensor.index in varying))
        holds += (1 + sensor.size) * sensor.continuous
    return np.array(rows, np.int64), holds


def _check_continuous(sensor: Sensor, step: float | None, for_analysis: bool) -> None:
    field = f"sensors.{sensor.name}"
    if step is not None:
        raise UnsupportedError(
            f"{field}.noise_density needs a continuous-time model. Give this sensor a std or covariance.",
            f"{field}.noise_density",
        )
    if sensor.max_hold is None and not for_analysis:
        raise InvalidError(
            f"{field}.max_hold is required with noise_density, so that a dead sensor stops counting. "
            "Give the seconds for which a value may hold.",
            f"{field}.max_hold",
        )


def _refuse_overflow(array: Floats) -> None:
    if not np.isfinite(array).all():
        raise InvalidError("model has numbers so large that they overflow. Use other units.", "model")


@np.errstate(all="ignore")
def build_system(spec: Spec, limits: Limits = DEFAULT_LIMITS, for_analysis: bool = False) -> System:
    """Check a spec's sizes and names, and precompute its step. Analysis needs no max_hold."""
    dynamics = read_dynamics(spec.model, limits)
    step = spec.model.step if isinstance(spec.model, Discrete) else None
    added, sensors = _added_states(spec, dynamics.states, limits)
    states, own = _state_names(spec, dynamics.states, added), len(dynamics.states)
    parts = dict(enumerate(_augment(dynamics, added, step)))
    for sensor in sensors.values():
        if sensor.continuous:
            _check_continuous(sensor, step, for_analysis)
        pair = _sensor_matrices(spec.sensors[sensor.name], sensor, states, own)
        parts.update(enumerate(pair, layout.SENSOR_MATRICES + 2 * sensor.index))
    (n, p), q = parts[layout.INPUT_GAIN].numbers.shape, len(parts[layout.NOISE].numbers)
    widest = max(sensor.size for sensor in sensors.values())
    matrices, code, constants, targets, sources = _lay_out(parts, max(n, p, q, widest), limits)
    if sources and (spec.initial is None or spec.initial.time is None):
        detail = f"initial.time is required, since {sources[0][0]} depends on t, the seconds since then."
        raise InvalidError(detail, "initial.time")
    _refuse_overflow(matrices)

    A, B, G, N = matrices[0, :n, :n], matrices[1, :n, :p], matrices[2, :n, :q], matrices[3, :q, :q]
    if step is None:
        series, rate, depth = taylor_series(A, B, G @ N @ G.T)
    else:
        series, rate, depth = pack_step(A, G @ N @ G.T, B)[None], step * 1e9, 0
    matrices[layout.SCALARS, 0, 0] = rate
    _refuse_overflow(np.append(series, rate))

    table, holds = _sensor_table(sensors, targets)
    varying = (targets[:, 1] <= layout.NOISE).any()
    sizes = np.array([n, p, q, step is not None, varying, depth, limits.work, widest, holds], np.int64)
    model = layout.Model(sizes, table, matrices, np.ascontiguousarray(series), code, constants, targets)
    diffuse = spec.initial is None and dynamics.stationary is None
    x, L = _prior(spec, dynamics, added)
    return System(tuple(states), own, p, step, sensors, x, L, diffuse, model, sources)
