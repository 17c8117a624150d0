"""With little memory a session keeps only its newest events, and must still answer as the library does."""

import random

import pytest
from feeds import SPEC, messy, plain
from serving import WALK, Server, client, named

import kfengine


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("tails"), max_live_bytes=60_000) as server:
        yield server


class Twins:
    """A session, and a filter that is given the same events."""

    def __init__(self, http, id, spec):
        self.remote, self.kf = named(http, id, spec), kfengine.Filter(spec)

    def send(self, *events):
        results = self.remote.send(events)
        assert results == plain(self.kf.apply_all(list(events)))
        return [each["error"]["code"] if "error" in each else each["status"] for each in results]

    def check_history(self):
        for smooth in (False, True):
            states = [item["state"] for item in self.remote.history(smooth=smooth, limit=10_000)]
            assert states == self.kf.history(smooth=smooth).states.tolist()


def reading(time):
    return {"time": time, "value": time % 7, "id": f"e{time}"}


@pytest.fixture
def twins(small, request):
    """After 1,500 readings, of which 1,000 are in the window."""
    with client(small.url) as http:
        twins = Twins(http, request.node.name, WALK)
        twins.send(*map(reading, range(1500)))
        yield twins
        twins.check_history()
        http.delete(twins.remote.path)


def test_only_a_late_event_beyond_the_tail_loads_the_session(small, twins):
    loads = small.metric("kfengine_session_loads_total")
    assert twins.send(reading(1500), reading(1498.5), reading(1501)) == ["applied"] * 3
    assert small.metric("kfengine_session_loads_total") == loads
    assert twins.send(reading(1502), reading(700.5), reading(1503)) == ["applied"] * 3
    assert small.metric("kfengine_session_loads_total") == loads + 1
    assert twins.send(reading(300.5)) == ["too_late"]


def test_an_id_conflicts_900_events_back_but_not_behind_the_window(twins):
    assert twins.send(reading(1500) | {"id": "e600"}) == ["id_conflict"]
    assert twins.send(reading(1500) | {"id": "e1499"}) == ["id_conflict"]
    assert twins.send(reading(1500) | {"id": "e100"}) == ["applied"]


def test_resends_with_times_are_known_however_old(twins):
    for time in (1499, 600, 3):
        assert twins.send(reading(time)) == ["duplicate"]


def test_resends_without_times_are_known_however_old(small):
    events = [{"value": k % 7, "id": f"e{k}"} for k in range(1500)]
    with client(small.url) as http:
        remote = named(http, "untimed", WALK)
        for start in range(0, 1500, 500):
            assert {each["status"] for each in remote.send(events[start : start + 500])} == {"applied"}
        for k in (1499, 600, 3):
            result = remote.send(events[k])
            assert (result["status"], result["seq"]) == ("duplicate", k + 1)
        assert remote.send([events[600] | {"value": 99}])[0]["error"]["code"] == "id_conflict"
        assert remote.get()["seq"] == 1500
        http.delete(remote.path)


def test_control_events_reach_beyond_the_tail(twins):
    sensors = {"s": {"observes": ["x"], "std": 3}}
    controls = [
        {"type": "retract", "seq": 700, "id": "undo"},
        {"type": "model", "time": 800.5, "sensors": sensors},
        {"type": "model", "time": 1501.5, "sensors": WALK["sensors"]},
        {"type": "reset", "time": 1600},
    ]
    for k, control in enumerate(controls):
        assert (
            twins.send(reading(1500 + k), control, reading(1500.75 + k + 100 * (k == 3))) == ["applied"] * 3
        )
    assert twins.send(*controls, reading(699)) == ["duplicate"] * 5


def test_messy_feeds_that_take_turns_give_the_librarys_answers(small):
    pick = random.Random(0)
    with client(small.url) as http:
        fleet = [(Twins(http, f"boat{k}", SPEC | {"rewind": 300}), messy(700, seed=k)) for k in range(3)]
        at = 0
        while at < 700:
            start, at = at, at + pick.choice([1, 2, 10, 60])
            for twins, events in fleet:
                twins.send(*events[start:at])
        for twins, _ in fleet:
            twins.check_history()
            http.delete(twins.remote.path)
