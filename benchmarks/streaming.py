"""The service's WebSocket against the plain baseline, each in its own process and under the same client."""

import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import orjson

from benchmarks import load
from benchmarks.comparison import Answer, Comparison, Contender, compare, race
from benchmarks.workload import SPEC, readings

SERVICE = ["service", "serve", "--memory"]
BASELINE = ["uvicorn", "benchmarks.baseline:app", "--log-level", "warning"]


@contextmanager
def _serving(module: list[str]) -> Iterator[str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", *module, "--port", str(port)]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, cwd=Path(__file__).parent.parent, stdout=quiet, stderr=quiet) as process:
        try:
            _await_ready(process, f"http://127.0.0.1:{port}/readyz")
            yield f"127.0.0.1:{port}"
        finally:
            process.terminate()


def _await_ready(process: subprocess.Popen, url: str) -> None:
    deadline = time.monotonic() + 180
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if httpx.get(url).is_success:
                return
        time.sleep(0.1)
    raise SystemExit(f"This server did not start. Run it to see why: {' '.join(process.args)}")


def _contender(new_stream: Callable[[], str], count: int, per_frame: int) -> Contender:
    times, values = readings(count)
    events = [{"time": t, "value": z} for t, z in zip(times.tolist(), values.tolist(), strict=True)]
    bodies = events if per_frame == 1 else [events[i : i + per_frame] for i in range(0, count, per_frame)]
    frames, replies_due = load.encode([orjson.dumps(body) for body in bodies]), len(bodies)

    def contender() -> tuple[float, Answer]:
        seconds, replies = load.exchange(new_stream(), frames, replies_due)
        states, covariances = [], []
        for reply in map(orjson.loads, replies):
            for result in reply if isinstance(reply, list) else [reply]:
                states.append(np.array(result["state"]))
                covariances.append(np.array(result["covariance"]))
        if len(states) != count:
            raise SystemExit(f"{count} events got {len(states)} results.")
        return seconds / count, (np.array(states), np.array(covariances))

    return contender


def measure(scale: float, rounds: int) -> list[Comparison]:
    with _serving(SERVICE) as service, _serving(BASELINE) as baseline:

        def ours() -> str:
            session = httpx.post(f"http://{service}/v1/sessions", json=SPEC).raise_for_status().json()["id"]
            return f"ws://{service}/v1/sessions/{session}/stream"

        def theirs() -> str:
            return f"ws://{baseline}/stream"

        # The faster contenders get more events, so that each is timed for a similar while.
        loads = [(ours, 15_000, 1), (theirs, 3_000, 1), (ours, 40_000, 200), (theirs, 3_000, 200)]
        contenders = [_contender(stream, int(count * scale), size) for stream, count, size in loads]
        single, plain, batched, plain_batched = race(contenders, rounds)
    return [
        compare("WebSocket, 1 a frame", "plain baseline", single, plain, target=3),
        compare("WebSocket, 200 a frame", "plain baseline", batched, plain, target=15),
        compare("WebSocket, 200 a frame", "plain baseline, also 200 a frame", batched, plain_batched, None),
    ]
