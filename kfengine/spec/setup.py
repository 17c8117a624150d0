"""The part of a spec that a model event may replace."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import orjson


class Setup(NamedTuple):
    """The model and each sensor, as JSON. A setup shares the text of all that it did not change."""

    model: bytes
    sensors: tuple[tuple[str, bytes], ...]
    method: str

    @classmethod
    def of(cls, spec: Mapping[str, Any]) -> "Setup":
        sensors = tuple((name, orjson.dumps(sensor)) for name, sensor in spec["sensors"].items())
        return cls(orjson.dumps(spec["model"]), sensors, spec["method"])

    def document(self) -> dict[str, Any]:
        sensors = {name: orjson.loads(text) for name, text in self.sensors}
        return {"model": orjson.loads(self.model), "sensors": sensors, "method": self.method}

    def completed(self, sensors: tuple[tuple[str, bytes], ...]) -> "Setup":
        """With those of a later setup's sensors that it lacks. Sensors are only ever added, at the end."""
        return self._replace(sensors=self.sensors + sensors[len(self.sensors) :])

    def changed(self, event: str) -> "Setup":
        """After a model event with those keys."""
        keys = orjson.loads(event)
        model = orjson.dumps(keys["model"]) if "model" in keys else self.model
        sensors = {name: orjson.dumps(sensor) for name, sensor in keys.get("sensors", {}).items()}
        return Setup(model, tuple((dict(self.sensors) | sensors).items()), self.method)
