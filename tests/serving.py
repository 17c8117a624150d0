"""A small client for the tests that use a real server."""

import json
from contextlib import contextmanager

import httpx
from websockets.sync.client import connect

WALK = {
    "model": {"type": "random_walk", "axes": ["x"], "noise_density": 1},
    "sensors": {"s": {"observes": ["x"], "std": 1}},
}


class Remote:
    def __init__(self, http, path):
        self.http, self.path = http, path

    def send(self, events, **query):
        return self.http.post(self.path + "/events", json=events, params=query).raise_for_status().json()

    def estimate(self, **query):
        return self.http.get(self.path + "/estimate", params=query).raise_for_status().json()

    def socket(self, route, **options):
        return connect("ws" + str(self.http.base_url.join(f"{self.path}/{route}"))[4:], proxy=None, **options)


def client(server):
    return httpx.Client(base_url=server, trust_env=False, timeout=60)


@contextmanager
def session(server, spec=WALK):
    with client(server) as http:
        path = "/v1/sessions/" + http.post("/v1/sessions", json=spec).raise_for_status().json()["id"]
        yield Remote(http, path)
        http.delete(path)


def ask(socket, frame):
    socket.send(frame if isinstance(frame, str | bytes) else json.dumps(frame))
    return json.loads(socket.recv(timeout=30))
