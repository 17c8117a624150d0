"""The bodies and replies, described for OpenAPI. The routes read and write their JSON directly, for speed."""

from http import HTTPStatus
from typing import Any, Literal

from pydantic import BaseModel, TypeAdapter

from kfengine import Spec
from kfengine.spec.schema import InputEvent, MeasurementEvent, ModelEvent, Strict

Matrix = list[list[float]]


class Cause(BaseModel):
    code: str
    detail: str
    field: str | None


class Problem(Cause):
    """An RFC 9457 problem document."""

    type: str
    title: str
    status: int


class Refusal(BaseModel):
    status: Literal["refused"]
    error: Cause
    id: str | None = None


class Estimate(BaseModel):
    seq: int
    time: float
    state: list[float]
    covariance: Matrix | None = None
    variance: list[float] | None = None
    undetermined: list[str] | None = None


class Result(Estimate):
    status: Literal["applied", "duplicate"]
    innovation: list[float | None] | None = None
    nis: float | None = None
    log_likelihood: float | None = None
    replayed: int | None = None
    id: str | None = None


class Session(BaseModel):
    id: str
    spec: Spec
    states: list[str]
    seq: int
    time: float | None


class SessionPage(BaseModel):
    items: list[Session]
    next: str | None


class Health(BaseModel):
    status: str


class AnalysisRequest(Strict):
    spec: Spec
    interval: float | None = None
    steps: int | None = None
    update_first: bool = False


class Analysis(BaseModel):
    states: list[str]
    observable: bool | None
    detectable: bool | None
    controllable: bool | None
    stabilizable: bool | None
    unobservable_states: list[str] | None
    discretized: dict[str, Matrix | None] | None
    stationary_covariance: Matrix | None
    steady_state: dict[str, Matrix | None] | None
    schedule: list[dict[str, float | Matrix | list[str] | None]] | None = None
    notes: list[str]


class SimulationRequest(Strict):
    spec: Spec
    interval: float | None = None
    steps: int = 100
    seed: int | None = None


class Simulation(BaseModel):
    times: list[float]
    states: Matrix
    state_names: list[str]
    events: list[MeasurementEvent]
    seed: int


_SPEC = {
    "model": {"type": "random_walk", "axes": ["level"], "noise_density": 1},
    "sensors": {"gauge": {"observes": ["level"], "std": 1}},
}
_READING = {"time": 1, "value": 4.2}
_ESTIMATE = {"seq": 1, "time": 1, "state": [4.2], "covariance": [[1.0]]}
_SESSION = {"id": "tank", "spec": _SPEC, "states": ["level"], "seq": 0, "time": None}
_ANALYSIS = {
    "states": ["level"],
    **dict.fromkeys(("observable", "detectable", "controllable", "stabilizable"), True),
    "unobservable_states": [],
    "discretized": {"transition": [[1.0]], "input_gain": [[]], "noise_covariance": [[1.0]]},
    "stationary_covariance": None,
    "steady_state": {
        "predicted_covariance": [[1.618]],
        **{key: [[0.618]] for key in ("updated_covariance", "gain", "predictor_gain")},
        "poles": [[0.382, 0.0]],
    },
    "notes": [],
}
_PROBLEM = {
    "type": "about:blank",
    "title": "Unprocessable Entity",
    "status": 422,
    "code": "invalid",
    "detail": "sensors.gauge takes 1 value but got 2. Send null for a missing one.",
    "field": "value",
}
_Event = MeasurementEvent | InputEvent | ModelEvent
_SIMULATION = {"times": [1], "states": [[3.9]], "state_names": ["level"], "events": [_READING], "seed": 1}
_DOCUMENTS: dict[str, tuple[Any, Any]] = {
    "spec": (Spec, _SPEC),
    "session": (Session, _SESSION),
    "page": (SessionPage, {"items": [_SESSION], "next": None}),
    "measurements": (MeasurementEvent | list[MeasurementEvent], _READING),
    "events": (_Event | list[_Event], _READING),
    "results": (Result | list[Result | Refusal], {**_ESTIMATE, "status": "applied"}),
    "estimate": (Estimate, _ESTIMATE),
    "health": (Health, {"status": "ok"}),
    "analysis request": (AnalysisRequest, {"spec": _SPEC, "interval": 1}),
    "analysis": (Analysis, _ANALYSIS),
    "simulation request": (SimulationRequest, {"spec": _SPEC, "interval": 1, "steps": 1, "seed": 1}),
    "simulation": (Simulation, _SIMULATION),
    "problem": (Problem, _PROBLEM),
}


def described(body: str | None, replies: dict[int, str], *problems: int) -> dict[str, Any]:
    """A route's arguments, naming the documents that `complete` fills in on demand."""
    return {"openapi_extra": {"x-documents": {"body": body, "replies": replies, "problems": problems}}}


def complete(openapi: dict[str, Any]) -> None:
    inputs = [(name, "validation", TypeAdapter(kind)) for name, (kind, _) in _DOCUMENTS.items()]
    schemas, shared = TypeAdapter.json_schemas(inputs, ref_template="#/components/schemas/{model}")  # type: ignore[arg-type]
    openapi["components"] = {"schemas": shared["$defs"]}

    def content(name: str) -> dict[str, Any]:
        media = "application/problem+json" if name == "problem" else "application/json"
        return {"content": {media: {"schema": schemas[name, "validation"], "example": _DOCUMENTS[name][1]}}}

    for path in openapi["paths"].values():
        for operation in path.values():
            names = operation.pop("x-documents")
            if "body" in names:
                operation["requestBody"] = {"required": True, **content(names["body"])}
            replies = names["replies"] | dict.fromkeys(names["problems"], "problem")
            operation["responses"] = {
                str(status): {
                    "description": HTTPStatus(int(status)).phrase,
                    **(content(name) if name else {}),
                }
                for status, name in replies.items()
            }
