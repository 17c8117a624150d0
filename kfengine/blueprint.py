"""All that follows from a spec before any event, worked out once and shared by every filter that has it."""

from threading import Lock

import orjson
from cachetools import LRUCache, cached

from kfengine.belief import check_start, prior
from kfengine.clock import DAY, SCALES, Grid, duration_ns, to_nanoseconds
from kfengine.events import EventReader
from kfengine.geodesy import Point
from kfengine.limits import Limits
from kfengine.log import EventLog
from kfengine.results import Columns
from kfengine.spec.schema import Discrete, Spec
from kfengine.spec.sizes import parse_within
from kfengine.spec.system import setup_of, shared_system
from kfengine.timeline import Block, Start

_CACHE_BYTES = 64 * 2**20


class Blueprint:
    """Immutable. Durations are in nanoseconds; snapping moves a time by at most `slack`."""

    def __init__(self, text: str, limits: Limits) -> None:
        self.text, self.spec = text, Spec.parse(orjson.loads(text))
        spec, initial = self.spec, self.spec.initial
        self.setup, self.unit, self.scale = setup_of(spec), spec.time_unit, SCALES[spec.time_unit]
        self.system = system = shared_system(self.setup, limits)
        time = (
            None
            if initial is None or initial.time is None
            else to_nanoseconds(initial.time, self.unit, "initial.time")
        )
        self.start = Start(0, time, initial is not None)
        check_start(system, time is not None, initial is not None)
        self.state = prior(system, initial and initial.state, initial and initial.covariance, "initial.")
        self.reader, self.columns = EventReader(system, self.unit), Columns.of(system, self.unit)
        model = spec.model
        self.grid = Grid(model.step, model.grid_tolerance) if isinstance(model, Discrete) else None
        self.slack = duration_ns(model.step) // 2 + 1 if isinstance(model, Discrete) else 0
        self.max_gap = None if spec.max_gap is None else duration_ns(spec.max_gap)
        # No gap up to this can be a jump.
        self.usual_gap = self.max_gap or DAY
        self.keep = None if spec.keep is None else duration_ns(spec.keep)

    def first_block(self) -> Block:
        origin = Point(**self.spec.origin.model_dump()) if self.spec.origin else None
        return Block(self.start, self.start.time, self.setup, origin, self.state, EventLog())


_BLUEPRINTS = LRUCache[object, Blueprint](_CACHE_BYTES, lambda plan: plan.system.nbytes + 20 * len(plan.text))


@cached(_BLUEPRINTS, key=lambda text, limits: (text, limits), lock=Lock())
def blueprint_from_text(text: str, limits: Limits) -> Blueprint:
    return Blueprint(text, limits)


def is_built(text: str, limits: Limits) -> bool:
    return (text, limits) in _BLUEPRINTS


def blueprint_of(spec: object, limits: Limits) -> Blueprint:
    """For a `Spec` or its document."""
    return blueprint_from_text(orjson.dumps(parse_within(spec, limits).to_json()).decode(), limits)
