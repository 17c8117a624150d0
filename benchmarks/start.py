"""How long a new user waits, with no kernel compiled yet, and how long every later start takes."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from statistics import median

import httpx

from benchmarks.comparison import Figure, at_most
from benchmarks.processes import ROOT, folder, free_port

SPEC = {
    "model": {"type": "random_walk", "axes": ["level"], "noise_density": 1},
    "sensors": {"gauge": {"observes": ["level"], "std": 1}},
}
# Past this many seconds, a start has failed.
PATIENCE = 300


def _empty_cache(path: os.PathLike[str]) -> dict[str, str]:
    return {"NUMBA_CACHE_DIR": os.path.join(path, "kernels")}


def _run(arguments: list[str], variables: dict[str, str]) -> tuple[float, str]:
    """The seconds that Python takes, and what it prints."""
    command = [sys.executable, *arguments]
    began = time.monotonic()
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True, timeout=PATIENCE
    )
    if done.returncode:
        raise SystemExit(f"A timed start failed:\n{done.stderr}")
    return time.monotonic() - began, done.stdout


def _readme_example(variables: dict[str, str]) -> float:
    code = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"))[0]
    seconds, output = _run(["-c", code], variables)
    if output.splitlines() != re.findall(r"print\(.*\)  # (.*)", code):
        raise SystemExit(f"The README's example does not print what its comments say:\n{output}")
    return seconds


def _is_alive(http: httpx.Client) -> bool:
    return http.get("/healthz").is_success


def _takes_a_reading(http: httpx.Client) -> bool:
    http.put("/v1/sessions/tank", json=SPEC).raise_for_status()
    reply = http.post("/v1/sessions/tank/measurements", json={"time": 0, "value": 4.2})
    if reply.raise_for_status().json()["state"] != [4.2]:
        raise SystemExit(f"The first reading got a wrong answer: {reply.text}")
    return True


def _is_ready(http: httpx.Client) -> bool:
    reply = http.get("/readyz")
    return reply.is_success and not reply.json().get("compiling")


def _serve(stages: list[Callable[[httpx.Client], bool]], variables: dict[str, str]) -> list[float]:
    """The seconds from starting a server until it passes each stage, in turn."""
    port, quiet, seconds = free_port(), subprocess.DEVNULL, []
    http = httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=PATIENCE)
    with http, folder() as data:
        command = [sys.executable, "-m", "service", "serve", "--data", str(data), "--port", str(port)]
        began = time.monotonic()
        server = subprocess.Popen(command, cwd=ROOT, env=os.environ | variables, stdout=quiet, stderr=quiet)
        try:
            for stage in stages:
                while not _passes(stage, http):
                    if server.poll() is not None or time.monotonic() > began + PATIENCE:
                        raise SystemExit(f"This server did not start. Run it to see why: {' '.join(command)}")
                    time.sleep(0.02)
                seconds.append(time.monotonic() - began)
        finally:
            server.terminate()
            server.wait()
    return seconds


def _passes(stage: Callable[[httpx.Client], bool], http: httpx.Client) -> bool:
    with suppress(httpx.ConnectError):
        return stage(http)
    return False


def _cold() -> Iterator[Figure]:
    """Each is run once, since it takes long."""
    with folder() as path:
        seconds = _readme_example(_empty_cache(path))
    yield at_most("cold start: the README's Python example", seconds, 25, " s")
    with folder() as path:
        arguments = ["-m", "service", "run", "examples/tank.csv", "--out", str(path / "filtered.csv")]
        seconds, _ = _run(arguments, _empty_cache(path))
    yield at_most("cold start: `kfengine run examples/tank.csv`", seconds, 40, " s")
    with folder() as path:
        alive, reading, ready = _serve([_is_alive, _takes_a_reading, _is_ready], _empty_cache(path))
    yield at_most("cold start: `serve` answers `/healthz`", alive, 3, " s")
    yield at_most("cold start: `serve` answers a linear session's first reading", reading, 25, " s")
    yield at_most("cold start: `serve` has compiled every family", ready, 120, " s")


def measure(scale: float, rounds: int) -> Iterator[Figure]:
    if scale >= 1:
        yield from _cold()
    seconds = median(_readme_example({}) for _ in range(rounds))
    yield at_most("warm start: the README's Python example", seconds, 2, " s")
    # An untimed start, since the service may have kernels of its own to compile.
    _serve([_is_alive, _takes_a_reading, _is_ready], {})
    seconds = median(_serve([_is_ready], {})[0] for _ in range(rounds))
    yield at_most("warm start: `serve` is ready", seconds, 2, " s")
