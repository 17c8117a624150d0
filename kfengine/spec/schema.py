"""The spec and the events, as documents. Sizes and names are checked when the system is built."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from kfengine.errors import InvalidError
from kfengine.spec.fields import (
    Covariance,
    Duration,
    Matrix,
    Name,
    Names,
    Number,
    Positive,
    Reading,
    Stamp,
    Strict,
    VaryingCovariance,
    VaryingMatrix,
    VaryingVector,
    Vector,
    validate,
)

__all__ = ["InputEvent", "MeasurementEvent", "ModelEvent", "Spec", "Strict", "validate"]


def _one_of(document: Strict, *keys: str, required: bool = True) -> None:
    given = [key for key in keys if getattr(document, key) is not None]
    if len(given) > 1:
        raise InvalidError(f"cannot be given with {given[0]}. Keep one of them", given[1])
    if required and not given:
        raise InvalidError(f"needs one of {', '.join(keys)}")


class Disturbance(Strict):
    """A Gauss–Markov state that is added to the derivative of the state it drives."""

    name: Name
    drives: Name
    std: Positive
    time_constant: Positive


class ContinuousTime(Strict):
    disturbances: list[Disturbance] | None = None


class Continuous(ContinuousTime):
    """dx/dt = A x + B u + L w, where w is white with density N."""

    type: Literal["continuous"]
    dynamics: VaryingMatrix
    noise_density: VaryingCovariance
    noise_gain: VaryingMatrix | None = None
    input_gain: VaryingMatrix | None = None
    states: Names | None = None


class Discrete(Strict):
    """x[k+1] = F x[k] + B u[k] + G w[k] every `step` seconds, where w has covariance Q."""

    type: Literal["discrete"]
    step: Duration
    transition: VaryingMatrix
    noise_covariance: VaryingCovariance
    noise_gain: VaryingMatrix | None = None
    input_gain: VaryingMatrix | None = None
    states: Names | None = None
    grid_tolerance: Annotated[Number, Field(ge=0, le=0.5)] = 0.01


class Preset(ContinuousTime):
    axes: Names


class Kinematic(Preset):
    """White noise drives each axis, its rate or its acceleration."""

    type: Literal["random_walk", "constant_velocity", "constant_acceleration"]
    noise_density: Covariance


class Markov(Preset):
    """Each axis, or for `singer` its acceleration, is a Gauss–Markov process."""

    type: Literal["gauss_markov", "singer"]
    time_constant: Positive
    std: Vector


class DampedVelocity(Preset):
    """Constant velocity, with the rate decaying to zero."""

    type: Literal["damped_velocity"]
    time_constant: Positive
    noise_density: Covariance


class Oscillator(Preset):
    """a″ = −ω²a − 2ζω a′ + w."""

    type: Literal["oscillator"]
    period: Positive
    damping: Annotated[Number, Field(ge=0, le=1e100)] = 0.0
    noise_density: Covariance


ModelSpec = Annotated[
    Continuous | Discrete | Kinematic | Markov | DampedVelocity | Oscillator, Field(discriminator="type")
]


class Bias(Strict):
    """One Gauss–Markov state for each of the sensor's components."""

    std: Vector
    time_constant: Positive


class SensorSpec(Strict):
    """What is measured (`observes` or `matrix`) and its noise (`std`, `covariance` or `noise_density`)."""

    observes: Names | None = None
    matrix: VaryingMatrix | None = None
    std: VaryingVector | None = None
    covariance: VaryingCovariance | None = None
    noise_density: VaryingCovariance | None = Field(None, description="Makes the sensor continuous.")
    max_hold: Duration | None = Field(
        None, description="Seconds for which a continuous sensor's value holds."
    )
    bias: Bias | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        _one_of(self, "observes", "matrix")
        _one_of(self, "std", "covariance", "noise_density")
        if self.max_hold is not None and self.noise_density is None:
            raise InvalidError("applies only to a sensor with noise_density. Remove it", "max_hold")
        return self


Sensors = Annotated[dict[Name, SensorSpec], Field(min_length=1)]


class Initial(Strict):
    """The prior for the model's own states. Without `time` it holds at the earliest event."""

    time: Stamp | None = None
    state: Vector
    covariance: Covariance


class Spec(Strict):
    """One document that defines a filter."""

    model: ModelSpec
    sensors: Sensors
    initial: Initial | None = Field(None, description="Without it the start is diffuse.")
    time_unit: Literal["s", "ms", "us", "ns"] = Field("s", description="Unit of numeric timestamps.")
    rewind: int = Field(1000, ge=1, le=100_000, description="How many events a late one may go behind.")
    max_gap: Duration | None = Field(None, description="Seconds past which a leap ahead needs confirming.")
    method: Literal["ekf", "ukf"] = Field("ekf", description="The same for a linear system.")

    @classmethod
    def parse(cls, data: Any) -> "Spec":
        """A spec that shares nothing with `data`, or an `InvalidError` that names the field."""
        return validate(cls, data.to_json() if isinstance(data, cls) else data)

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


class TimedEvent(Strict):
    time: Stamp | None = Field(None, description="A number in time_unit, or RFC 3339. Now if omitted.")
    id: Annotated[str, Field(min_length=1, max_length=256)] | None = None


class MeasurementEvent(TimedEvent):
    """A reading. A null component is missing."""

    type: Literal["measurement"] = "measurement"
    value: Reading
    sensor: str | None = None
    std: Vector | None = None
    covariance: Covariance | None = None
    matrix: Matrix | None = None

    @model_validator(mode="after")
    def _one_noise(self) -> Self:
        _one_of(self, "std", "covariance", required=False)
        return self


class InputEvent(TimedEvent):
    """Sets u from this time until the next input."""

    type: Literal["input"]
    value: Vector


class ModelEvent(TimedEvent):
    """Replaces the dynamics, or the named sensors, from this time on."""

    type: Literal["model"]
    model: ModelSpec | None = None
    sensors: Sensors | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.model is None and self.sensors is None:
            raise InvalidError("is required unless sensors is given", "model")
        return self
