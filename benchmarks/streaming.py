"""The service, fsyncing to SQLite, against the plain baseline, each in its own process under one client."""

import socket
from collections.abc import Callable, Iterator
from itertools import count as counting
from time import perf_counter

import numpy as np
import orjson

from benchmarks import load
from benchmarks.comparison import Answer, Contender, Figure, at_least, at_most, compare, race
from benchmarks.processes import Running, baseline, service
from benchmarks.workload import SPEC, events


def _answer(results: list[dict]) -> Answer:
    return np.array([result["state"] for result in results]), np.array(
        [result["covariance"] for result in results]
    )


def _contender(
    url: Callable[[], str], sent: list[dict], per_frame: int, kept: slice = slice(None)
) -> Contender:
    frames = load.encode(sent, per_frame)

    def contender() -> tuple[float, Answer]:
        seconds, replies = load.flood(url(), frames)
        return seconds / len(sent), _answer(list(load.results(replies))[kept])

    return contender


def fleet(server: Running, sessions: int, each: int, rounds: int) -> Contender:
    """Every session gets the same readings in turn, each round going on from the last, after a first."""
    name, sent = f"fleet{sessions}", events(each * (rounds + 1))
    server.http.put(f"/v1/templates/{name}", json=SPEC).raise_for_status()
    url, turns, seen = f"{server.sockets}/v1/stream?template={name}", counting(), []

    def contender() -> tuple[float, Answer]:
        start = next(turns) * each
        batch = [
            {"session": f"{name}.{k}", **event}
            for event in sent[start : start + each]
            for k in range(sessions)
        ]
        seconds, replies = load.flood(url, load.encode(batch, 200))
        seen.extend(result for k, result in enumerate(load.results(replies)) if k % sessions == sessions - 1)
        return seconds / len(batch), _answer(seen)

    contender()
    return contender


def _late(sent: list[dict]) -> list[dict]:
    """One in ten arrives 20 places late."""
    return [sent[k] for k in sorted(range(len(sent)), key=lambda k: k + 20.5 * (k % 10 == 5))]


def _rest(server: Running, count: int) -> Figure:
    """One request after another on one connection, without a client library's cost."""
    path, address = server.session(SPEC), server.http.base_url
    head = f"POST {path}/measurements HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n".encode()
    requests = [head % len(body) + body for body in map(orjson.dumps, events(count))]
    with socket.create_connection((address.host, address.port)) as link:
        start = perf_counter()
        for request in requests:
            link.sendall(request)
            reply = link.recv(65536)
            while not reply.endswith(b"}"):
                reply += link.recv(65536)
        seconds = perf_counter() - start
    if server.http.get(path).json()["seq"] != count:
        raise SystemExit("Not every event sent over REST was stored.")
    return Figure("REST, an event a request, one connection", f"{count / seconds:,.0f} events/s")


def measure(scale: float, rounds: int) -> Iterator[Figure]:
    with service() as server, baseline() as plain_server:

        def ours() -> str:
            return f"{server.sockets}{server.session(SPEC)}/stream"

        def theirs() -> str:
            return f"{plain_server.sockets}/stream"

        # The faster contenders get more events, so that each is timed for a similar while.
        few, many, most = (events(int(count * scale)) for count in (3_000, 15_000, 40_000))
        frames = load.encode(many)
        single, late, plain, batched, spread, echo = race(
            [
                _contender(ours, many, 1),
                _contender(ours, _late(many), 1, slice(-1, None)),
                _contender(theirs, few, 1),
                _contender(ours, most, 200),
                fleet(server, int(10_000 * scale), 3, rounds),
                lambda: (load.flood(f"{plain_server.sockets}/echo", frames)[0] / len(frames), None),
            ],
            rounds,
        )
        yield compare("WebSocket, an event a frame", "the baseline", single, plain, target=5)
        yield compare("WebSocket, 200 a frame", "the baseline", batched, plain, target=25)
        yield compare("WebSocket, 200 a frame over 10,000 sessions", "the baseline", spread, plain, target=5)
        last = single[0], (single[1][0][-1:], single[1][1][-1:])
        yield compare("WebSocket, one in ten 20 places late", "our own rate in order", late, last, target=0.6)
        yield at_least(
            "WebSocket, an event a frame, against a bare echo",
            echo[0] / single[0],
            None,
            f"{1 / single[0]:,.0f} against {1 / echo[0]:,.0f} frames/s",
        )

        lone = load.encode(few[: len(few) // 3])
        trips = [[load.round_trips(url(), lone) for url in (ours, theirs)] for _ in range(rounds)]
        mine, other = np.median(trips, axis=(0, 2))
        detail = f"{mine * 1e6:.0f} against {other * 1e6:.0f} µs"
        yield at_most("Median round trip of a lone event, over the baseline's", mine / other, 2, "×", detail)
        yield _rest(server, len(few))
