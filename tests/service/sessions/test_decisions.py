"""What a filter decides by itself is the same in the service as in the library, and it lasts."""

import json

import pyarrow as pa
import pytest
from feeds import plain
from serving import Server, ask, client, command, named, session
from trips import FUTURE, GPS, START, VAN, VELOCITY, fix, fixes, no_fix, velocity

from kfengine import Filter
from kfengine.client import Client

LIMITED = {
    "model": VAN["model"] | {"bounds": {"east_rate": [0, 19]}},
    "sensors": {"gps": GPS | {"range": [[35, 70], [-10, 30]]}, "velocity": VELOCITY | {"range": [0, 90]}},
}
ADDING = {"type": "model", "time": START + 30, "sensors": {"velocity": VELOCITY}}
RETRACTION = {"type": "retract", "seq": 1}
# Each has a spec, and then batches. A last batch follows any restart.
STORIES = {
    "zero": (VAN, [no_fix(-1)], [fix(0)], [fix(1)], fixes(2, 30), [fix(2.5)]),
    "retracted": (VAN, [fix(-1)], fixes(0, 30), [RETRACTION], [fix(30)]),
    "cold": (VAN | {"rewind": 5}, [*map(no_fix, range(-1500, 0))], [fix(0)], fixes(1, 5), [fix(5)]),
    "future": (VAN, [fix(-1, time=FUTURE), fix(0)], [fix(1)], fixes(2, 30), [RETRACTION]),
    "undecided": (VAN, fixes(0, 30), [fix(30, time=FUTURE), fix(31)], [fix(32)], [fix(33)]),
    "restart": (
        VAN | {"max_late": 60},
        fixes(0, 30),
        [fix(30, time=0)],
        [fix(31, time=1)],
        [fix(30, time=0)],
    ),
    "restarting": (VAN | {"max_late": 60}, fixes(0, 30), [fix(30, time=0)], [fix(31, time=1)]),
    "cold-clock": (VAN | {"max_late": 60}, [no_fix(-1, time=FUTURE)], fixes(0, 3), [fix(3)]),
    "added": (VAN | {"sensors": {"gps": GPS}}, [*fixes(0, 30), ADDING, velocity(31)], [velocity(30.5)]),
    "limits": (
        LIMITED,
        [velocity(-2), no_fix(-1)],
        [*fixes(0, 30), velocity(30, value=[999, 0]), velocity(31, value=[20, None], std=[1, None])],
        [velocity(3.5)],
    ),
}


def assert_agrees(remote, kf):
    described = remote.get()
    assert (described["seq"], described["segment"], described.get("origin")) == (
        kf.seq,
        kf.segment,
        kf.origin,
    )
    assert remote.estimate() == kf.estimate().to_json()
    assert remote.get("health") == plain(kf.health())
    for smooth in (False, True):
        states = [item["state"] for item in remote.history(smooth=smooth)]
        assert states == kf.history(smooth=smooth).states.tolist()


@pytest.mark.parametrize("story", STORIES)
def test_a_socket_answers_as_the_library_does(server, story):
    spec, *batches = STORIES[story]
    kf = Filter(spec)
    with session(server, spec) as remote, remote.socket("stream") as socket:
        for batch in batches + batches[-2:]:
            assert ask(socket, json.dumps(batch)) == kf.apply_all(batch)
        assert_agrees(remote, kf)


@pytest.mark.parametrize("story", ["zero", "cold", "undecided", "restart", "cold-clock"])
def test_arrow_answers_as_the_library_does(server, story):
    spec, *batches = STORIES[story]
    kf, events = Filter(spec), [event for batch in batches for event in batch]
    with session(server, spec) as remote, Client(server) as sender:
        table = sender.send_frame(remote.get()["id"], pa.Table.from_pylist(events))
        for row, result in zip(table.to_pylist(), kf.apply_all(events), strict=True):
            assert (row["status"], row["state"]) == (result["status"], result.get("state"))
            assert row["latitude"] == result.get("position", {}).get("latitude")
        assert_agrees(remote, kf)


@pytest.mark.parametrize("story", STORIES)
def test_replicas_that_take_turns_agree(replicas, story):
    spec, *batches = STORIES[story]
    kf = Filter(spec)
    with session(replicas[0], spec) as one, client(replicas[1]) as http:
        both = one, named(http, one.get()["id"])
        for k, batch in enumerate(batches):
            assert both[k % 2].send(batch) == kf.apply_all(batch)
        for remote in both:
            assert_agrees(remote, kf)


def test_decisions_outlast_scarce_memory_a_kill_and_an_export(tmp_path):
    filters = {story: Filter(spec) for story, (spec, *_) in STORIES.items()}
    with Server(tmp_path, max_live_bytes=100_000) as server, client(server.url) as http:
        for story, (spec, *batches, _) in STORIES.items():
            remote = named(http, story, spec)
            for batch in batches:
                assert remote.send(batch) == filters[story].apply_all(batch), story
        server.kill()
        server.start()
        for story, (*_, last) in STORIES.items():
            assert named(http, story).send(last) == filters[story].apply_all(last), story
        command("export", tmp_path / "all.zip", "--data", server.folder).check_returncode()
    command("import", tmp_path / "all.zip", "--data", tmp_path / "copy" / "data").check_returncode()
    with Server(tmp_path / "copy") as server, client(server.url) as http:
        for story, kf in filters.items():
            assert_agrees(named(http, story), kf)


def test_refusals_are_counted_while_the_window_is_a_tail(tmp_path):
    with (
        Server(tmp_path, max_live_bytes=20_000) as server,
        session(server.url, VAN | {"rewind": 50}) as remote,
    ):
        remote.send(fixes(0, 300))
        for second in range(5):
            assert remote.send([fix(second + 0.5)])[0]["error"]["code"] == "too_late"
        assert remote.get("health")["timing"]["verdict"] == "refusing"
