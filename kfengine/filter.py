"""The filter as its users see it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kfengine import history
from kfengine.answers import Form
from kfengine.batches import apply_all, apply_one
from kfengine.blueprint import blueprint_of
from kfengine.clock import from_nanoseconds
from kfengine.fitting import fit_history
from kfengine.health import assess
from kfengine.ledger import Ledger
from kfengine.limits import DEFAULT_LIMITS, Limits
from kfengine.results import CovarianceForm, Estimate, Result, Run, check_form, listed
from kfengine.spec.schema import Spec
from kfengine.tables import apply_table


class Filter:
    """A Kalman filter whose estimate is always that of its accepted events sorted by time.

    A refused event raises a subclass of `kfengine.Error` and changes nothing. One thread may use a filter at
    a time.
    """

    def __init__(self, spec: Spec | Mapping[str, Any], limits: Limits = DEFAULT_LIMITS) -> None:
        self._blueprint = blueprint = blueprint_of(spec, limits)
        self._ledger = Ledger(blueprint, limits)

    @property
    def spec(self) -> Spec:
        """As it was given, before any model event."""
        return Spec.parse(self._blueprint.spec)

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names: the model's own, its disturbances, then biases."""
        return self._blueprint.system.states

    @property
    def seq(self) -> int:
        """How many events are stored."""
        return self._ledger.seq

    @property
    def segment(self) -> int:
        """How many resets there have been."""
        return self._ledger.timeline.start.segment

    @property
    def time(self) -> int | float | None:
        """The newest time, or None before there is an estimate."""
        newest = self._ledger.timeline.newest
        return None if newest is None else from_nanoseconds(newest, self._blueprint.unit)

    @property
    def origin(self) -> dict[str, float] | None:
        """The point from which geodetic sensors count metres, once there is one."""
        origin = self._ledger.timeline.origin
        return None if origin is None else origin.to_json()

    def update(
        self,
        time: Any,
        value: ArrayLike | Sequence[float | None] | None,
        sensor: str | None = None,
        *,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        matrix: ArrayLike | None = None,
        id: str | None = None,
    ) -> Result:
        """Apply one reading, in which None or NaN is a missing component.

        `time` is a number in the spec's `time_unit`, RFC 3339 text, a datetime, or None for now. `std`,
        `covariance` and `matrix` replace the sensor's for this reading alone.
        """
        given: Any = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        given = [_none_for_nan(v) for v in given] if isinstance(given, list | tuple) else _none_for_nan(given)
        options = {"sensor": sensor, "id": id, "std": std, "covariance": covariance, "matrix": matrix}
        event = {key: option for key, option in options.items() if option is not None}
        return self.apply({"time": time, "value": given, **event})

    def update_many(
        self,
        times: ArrayLike,
        values: ArrayLike,
        sensor: str | Sequence[str] | None = None,
        *,
        std: ArrayLike | None = None,
    ) -> Run:
        """Apply readings in order: `times` (N,), and `values` (N, m) with NaN for a missing component.

        `sensor` is one name, or one for each row; a narrower sensor uses its row's first columns. `std`, (N,)
        or (N, m), replaces the sensor's noise wherever it is not NaN. The result is that of calling `update`
        on each row, except that a refusal is noted and stops nothing.
        """
        return apply_table(self._ledger, times, values, sensor, std)

    def apply(self, event: Mapping[str, Any]) -> Result:
        """Apply any event, written as the service takes it."""
        return apply_one(self._ledger, self._blueprint.reader.read(event))

    def apply_all(self, events: Sequence[Any], covariance: CovarianceForm = "full") -> list[dict[str, Any]]:
        """Apply events in order, and answer each as the service does: a refusal is a result, not an error."""
        check_form(covariance)
        return list(map(listed, apply_all(self._ledger, events, Form(covariance))))

    def estimate(self, time: Any = None, *, smooth: bool = False, segment: int | None = None) -> Estimate:
        """The estimate at the newest time, predicted to a later one, or at an earlier one.

        An earlier one uses the events up to it, or with `smooth` those since as well.
        """
        predict = history.prediction(self._ledger, time, smooth, segment)
        return predict() if predict else history.History(self._ledger).estimate(time, smooth, segment)

    def history(
        self, start: Any = None, end: Any = None, *, smooth: bool = False, segment: int | None = None
    ) -> Run:
        """Each stored event from time `start` to `end`, in time order, with the estimate at its own time."""
        return history.History(self._ledger).run(start, end, smooth, segment)

    def health(self) -> dict[str, Any]:
        """Whether each sensor's recent readings surprise the filter as much as it expects."""
        return assess(history.History(self._ledger))

    def fit(self, seconds: float = 60.0) -> dict[str, Any]:
        """The spec with the noise levels that make the history most likely, found within about `seconds`."""
        return fit_history(history.History(self._ledger), seconds).to_json()


def _none_for_nan(value: Any) -> Any:
    return None if isinstance(value, float | np.floating) and value != value else value
