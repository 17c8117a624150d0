"""A server whose cache lacks a family of kernels.

Two compilers never build one family at once, so holding that family's lock keeps it missing.
"""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from filelock import FileLock
from serving import WALK, Server, client, named, until

from kfengine.kernels import cache, families, machine
from service.compiling import REPLIES

SWING = {
    "model": {"type": "nonlinear", "states": ["x"], "derivatives": ["-sin(x)"], "noise_density": 1},
    "sensors": WALK["sensors"],
    "initial": {"time": 0, "state": [1], "covariance": 1},
}
READING = {"time": 1, "value": 2}
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds a process's children in /proc")


@contextmanager
def lacking(absent, folder):
    """A server that is alive, and what lets that family's compiler go on, to find its work done."""
    families.require([REPLIES])
    names = {family: f"{family.name}.{machine.level()}" for family in [*families.ALL, REPLIES]}
    (kernels := folder / "kernels").mkdir()

    def copy(family):
        code = family.cached(machine.level())
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("NUMBA_CACHE_DIR", str(kernels))
            assert cache.write(names[family], family.version, code)

    def finish():
        copy(absent)
        lock.release()

    for family in names.keys() - {absent}:
        copy(family)
    server = Server(folder)
    server.environment["NUMBA_CACHE_DIR"] = str(kernels)
    with FileLock(kernels / f"{names[absent]}.lock") as lock, server.launch():
        until(lambda: server.answers("/healthz"))
        yield server, finish


def compilers(server):
    lists = Path(f"/proc/{server.process.pid}/task").glob("*/children")
    try:
        return [int(child) for each in lists for child in each.read_text().split()]
    except OSError:
        return []


def until_requests_wait(server, count):
    # The request for the metric is a connection too.
    until(lambda: server.metric("kfengine_connections") == count + 1)


def test_only_the_sessions_that_need_a_family_wait_for_it(tmp_path):
    with (
        ThreadPoolExecutor(2) as pool,
        lacking(families.INTEGRATED, tmp_path) as (server, finish),
        client(server.url) as http,
    ):
        assert http.get("/readyz").json() == {"status": "ok", "compiling": ["integrated"]}
        http.put("/v1/templates/swing", json=SWING).raise_for_status()
        creation = pool.submit(http.put, "/v1/sessions/put", json=SWING)
        event = pool.submit(http.post, "/v1/events?template=swing", json=READING | {"session": "made"})
        until_requests_wait(server, 2)
        assert named(http, "walk", WALK).send(READING)["seq"] == 1
        assert not creation.done()
        assert not event.done()
        finish()
        assert creation.result().status_code == 201
        assert event.result().json()["seq"] == 1
        assert http.get("/readyz").json() == {"status": "ok"}


def test_sigterm_refuses_those_that_wait_and_ends_the_compiler(tmp_path):
    with ThreadPoolExecutor(1) as pool, lacking(REPLIES, tmp_path) as (server, _), client(server.url) as http:
        ready = http.get("/readyz")
        assert (ready.status_code, ready.json()["compiling"]) == (503, ["replies"])
        creation = pool.submit(http.put, "/v1/sessions/walk", json=WALK)
        until_requests_wait(server, 1)
        [compiler] = until(lambda: compilers(server))
        assert server.stop() == 0
        assert "compiling was stopped" in creation.result().json()["detail"]
        assert not Path(f"/proc/{compiler}").exists()


def test_a_server_whose_compiler_was_killed_still_becomes_ready(tmp_path):
    """Behind a load balancer, it gets nothing but probes until then."""
    with lacking(REPLIES, tmp_path) as (server, finish):
        [compiler] = until(lambda: compilers(server))
        os.kill(compiler, signal.SIGKILL)
        until(lambda: "were not compiled" in server.log.read_text())
        finish()
        until(server.answers, 20)
