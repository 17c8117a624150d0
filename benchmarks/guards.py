"""How long the slowest refusal of oversized input takes."""

from collections.abc import Iterator
from time import perf_counter

import orjson

from benchmarks.comparison import Figure, at_most
from benchmarks.processes import service
from benchmarks.workload import SPEC


def _requests(path: str) -> Iterator[tuple[str, str, object]]:
    model, sensor = SPEC["model"], {"observes": ["x"], "std": 1}
    yield "body", f"{path}/events", b" " * (8 * 2**20 + 1)
    yield "batch", f"{path}/events", [{"value": 1}] * 600_000
    yield "value", f"{path}/events", {"value": [1] * 4_000_000}
    yield "states", "/v1/sessions", SPEC | {"model": {"type": "continuous", "dynamics": [[0] * 2000] * 2000}}
    yield "sensors", "/v1/sessions", SPEC | {"sensors": {f"s{k}": sensor for k in range(200_000)}}
    yield "components", "/v1/sessions", SPEC | {"sensors": {"s": {"matrix": [[1]] * 1_000_000, "std": 1}}}
    for name, text in (("length", "1+" * 4_000_000 + "1"), ("depth", "(" * 999 + "1" + ")" * 999)):
        yield f"expression {name}", "/v1/sessions", {"model": model, "sensors": {"s": sensor | {"std": text}}}


def measure(scale: float, rounds: int) -> Iterator[Figure]:
    swing = {
        "type": "nonlinear",
        "states": ["x", "v"],
        "derivatives": ["v", "-100*sin(x)"],
        "noise_density": 0.01,
    }
    initial = {"time": 0, "state": [1, 0], "covariance": 0.01}
    with service() as server:
        costly = server.session(
            {"model": swing, "sensors": {"s": {"observes": ["x"], "std": 1}}, "initial": initial}
        )
        seconds = {}
        for name, path, body in _requests(server.session(SPEC)):
            content = body if isinstance(body, bytes) else orjson.dumps(body)
            start = perf_counter()
            if server.http.post(path, content=content).status_code not in (413, 422):
                raise SystemExit(f"Input past the limit on {name} was not refused.")
            seconds[name] = perf_counter() - start
        # An event would give this gap up and go on, so it is a prediction that meets the limit on work.
        start = perf_counter()
        if server.http.get(f"{costly}/estimate", params={"time": 1500}).status_code != 422:
            raise SystemExit("A prediction past the limit on work was not refused.")
        seconds["work"] = perf_counter() - start
        slowest = max(seconds, key=seconds.get)
        yield at_most("Slowest refusal of input past a limit", seconds[slowest], 1, " s", slowest)
