"""Model events: what they may replace, and what must stay."""

from typing import Any

import orjson

from kfengine.errors import InvalidError
from kfengine.spec.system import System


def changed_setup(setup: str, change: str) -> str:
    before, new = orjson.loads(setup), orjson.loads(change)
    return orjson.dumps(before | new | {"sensors": before["sensors"] | new.get("sensors", {})}).decode()


def _shape(system: System) -> dict[str, Any]:
    return {
        "states": list(system.states[: system.own_states]),
        "disturbances": [item.name for item in getattr(system.spec.model, "disturbances", None) or ()],
        "number of inputs": system.inputs,
        "step": system.step,
    }


def check_change(before: System, after: System) -> None:
    """A model event may alter numbers and expressions, but not the layout of the state or of a reading."""
    new = _shape(after)
    for what, old in _shape(before).items():
        if new[what] != old:
            detail = f"model must keep its {what} ({old}) but has {new[what]}. Start another filter for that."
            raise InvalidError(detail, "model")
    for name, was in before.sensors.items():
        if after.sensors[name] != was:
            raise InvalidError(
                f"sensors.{name} must keep its size ({was.size}), and any bias or geodetic states, "
                f"and stay {'continuous' if was.continuous else 'sampled'}. Start another filter for that.",
                f"sensors.{name}",
            )
