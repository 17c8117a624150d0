"""A self-tuning session gives the library's bits, wherever it is kept."""

import numpy as np
import pytest
from serving import Server, client, named

import kfengine

SPEC = {"model": {"type": "auto", "axes": ['"warm"', "damp"]}, "rewind": 50}


def feed(count):
    """A little out of order, with gaps and spikes."""
    rng = np.random.default_rng(0)
    values = np.sin(np.arange(count) / 50)[:, None] + rng.normal(0, 0.1, (count, 2))
    values[rng.random(count) < 0.02] += 30
    order = np.argsort(np.arange(count) + rng.exponential(1, count)).tolist()
    return [{"time": k, "value": [values[k, 0], values[k, 1] if k % 5 else None]} for k in order]


@pytest.mark.parametrize("settings", [{}, {"max_live_bytes": 20_000}])
def test_results_and_history_are_the_librarys_across_a_kill(tmp_path, settings):
    kf, events = kfengine.Filter(SPEC), feed(6000)
    with Server(tmp_path, **settings) as server, client(server.url) as http:
        remote = named(http, "room", SPEC)
        for start in (0, 10, 2500, 5000):
            some = events[start : {0: 10, 10: 2500, 2500: 5000}.get(start)]
            form = "diagonal" if start else "full"
            assert remote.send(some, covariance=form) == kf.apply_all(some, form)
            if start == 2500:
                server.kill()
                server.start()
        assert remote.estimate(time=7000) == kf.estimate(7000).to_json()
        smoothed = remote.history(smooth=True, to=1500)
        assert [item["state"] for item in smoothed] == kf.history(end=1500, smooth=True).states.tolist()
        assert remote.get("health") == kf.health()


def test_replicas_take_turns_at_it(replicas):
    kf, events = kfengine.Filter(SPEC), feed(200)
    with client(replicas[0]) as one, client(replicas[1]) as two:
        remotes = named(one, "auto.room", SPEC), named(two, "auto.room")
        for turn, start in enumerate(range(0, 200, 20)):
            assert remotes[turn % 2].send(events[start : start + 20]) == kf.apply_all(
                events[start : start + 20]
            )
        one.delete(remotes[0].path)
