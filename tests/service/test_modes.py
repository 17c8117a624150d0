"""A model with several modes, through a real server."""

from modes import TURNING, readings, with_sensor
from serving import Server, client, named

import kfengine


def test_results_are_the_librarys_and_outlast_a_crash(tmp_path):
    spec = with_sensor(TURNING, gate=0.999) | {"rewind": 50}
    events = [{"time": time, "value": value.tolist()} for time, value in zip(*readings(1300), strict=True)]
    slower = spec["model"] | {"mean_duration": {"cruise": 90, "turn": 30}}
    events[100] = {"type": "model", "time": events[100]["time"], "model": slower}
    events[200] = {"type": "model", "time": events[200]["time"], "sensors": {"t": spec["sensors"]["s"]}}
    events = [event if "type" in event else event | {"sensor": "s"} for event in events]
    events[1199]["value"] = None
    events[1195], events[1205] = events[1205], events[1195]
    kf = kfengine.Filter(spec)
    with Server(tmp_path) as server:
        with client(server.url) as http:
            assert named(http, "plane", spec).send(events[:1200]) == kf.apply_all(events[:1200])
        server.kill()
        with client(server.start().url) as http:
            remote = named(http, "plane")
            for form, some in (("diagonal", events[1200:1250]), ("full", events[1250:])):
                assert remote.send(some, covariance=form) == kf.apply_all(some, form)
            assert remote.estimate(time=2000)["modes"] == kf.estimate(2000).modes
            assert [item["modes"]["turn"] for item in remote.history()] == kf.history().modes["turn"].tolist()
            assert http.get(remote.path + "/history?smooth=true").json()["code"] == "unsupported"
            assert remote.get("health")["sensors"]["s"]["readings"] > 900


def test_a_template_keeps_the_order_of_its_modes(server):
    modes = dict(reversed(TURNING["model"]["modes"].items()))
    spec = TURNING | {"model": TURNING["model"] | {"modes": modes}}
    event = {"time": 1, "value": [1, 2]}
    with client(server) as http:
        http.put("/v1/templates/planes", json=spec).raise_for_status()
        result = http.post("/v1/events?template=planes", json=event | {"session": "planes.1"}).json()
        assert list(result["modes"].items()) == list(kfengine.Filter(spec).apply(event).modes.items())
        http.delete("/v1/sessions/planes.1")
        http.delete("/v1/templates/planes")
