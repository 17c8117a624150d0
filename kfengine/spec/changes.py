"""Model events: what they may replace, and what must stay."""

from typing import Any

from kfengine.errors import InvalidError
from kfengine.limits import Limits
from kfengine.spec.dynamics import read_dynamics
from kfengine.spec.schema import ModelEvent, ModelSpec, Spec
from kfengine.spec.system import System, build_system


def _shape(model: ModelSpec, limits: Limits) -> dict[str, Any]:
    dynamics = read_dynamics(model, limits)
    return {
        "states": dynamics.states,
        "disturbances": [item.name for item in getattr(model, "disturbances", None) or ()],
        "number of inputs": dynamics.B.numbers.shape[1],
        "step": getattr(model, "step", None),
    }


def apply_change(spec: Spec, system: System, change: ModelEvent, limits: Limits) -> tuple[Spec, System]:
    """The spec and system after a model event, which may alter numbers but not the state's layout."""
    if change.model is not None:
        new = _shape(change.model, limits)
        for what, old in _shape(spec.model, limits).items():
            if new[what] != old:
                detail = (
                    f"model must keep its {what} ({old}) but has {new[what]}. Start another filter for that."
                )
                raise InvalidError(detail, "model")
    sensors = spec.sensors | (change.sensors or {})
    spec = spec.model_copy(update={"model": change.model or spec.model, "sensors": sensors})
    changed = build_system(spec, limits)
    for name, sensor in changed.sensors.items():
        was = system.sensors[name]
        if (sensor.size, sensor.continuous, sensor.bias_at) != (was.size, was.continuous, was.bias_at):
            raise InvalidError(
                f"sensors.{name} must keep its size ({was.size}) and its bias or lack of one, and stay "
                f"{'continuous' if was.continuous else 'sampled'}. Start another filter for another sensor.",
                f"sensors.{name}",
            )
    return spec, changed
