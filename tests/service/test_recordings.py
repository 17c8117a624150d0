"""Public recordings and published results, through a real server."""

import csv

import numpy as np
import pytest
from serving import Server, ask, client, named, open_socket, session
from statsmodels.datasets import nile


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def number(text):
    return None if text in ("", "NA") else float(text)


def discrete(F, Q, observes, R, **rest):
    model = {"type": "discrete", "step": 1, "transition": F, "noise_covariance": Q}
    return {"model": model, "sensors": {"s": {"observes": observes, "covariance": R}}, **rest}


def test_nile_gives_the_published_level_and_likelihood(server):
    spec = {
        "model": {"type": "random_walk", "axes": ["x"], "noise_density": 1469.1},
        "sensors": {"s": {"observes": ["x"], "covariance": 15099}},
        "initial": {"time": 1871, "state": [0], "covariance": 1e7},
    }
    with session(server, spec) as remote:
        results = remote.send([{"time": t, "value": v} for t, v in nile.load().data.to_numpy().tolist()])
    assert results[-1]["state"][0] == pytest.approx(798.37029261, abs=1e-8)
    assert results[-1]["covariance"][0][0] == pytest.approx(4032.15794181, abs=1e-8)
    assert sum(result["log_likelihood"] for result in results) == pytest.approx(-641.5855784594, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "column", "F", "Q"),
    [
        ("local_level", "y_local_level", [[1]], [8.253]),
        ("local_linear_trend", "y_trend", [[1, 1], [0, 1]], [8.253, 2.334]),
        ("local_linear_trend_missing", "y_trend_missing", [[1, 1], [0, 1]], [8.253, 2.334]),
    ],
)
def test_diffuse_start_matches_kfas(server, data, name, column, F, Q):
    rows = table(data / "kfas_reference/input_exact_initial.csv")
    expected = table(data / f"kfas_reference/results_exact_initial_{name}_R.csv")
    with session(server, discrete(F, Q, ["x0"], 1.993)) as remote:
        results = remote.send([{"time": int(row["t"]), "value": [number(row[column])]} for row in rows])
    for result, row, following in zip(results, expected, expected[1:], strict=False):
        assert result["state"] == pytest.approx(
            [float(row[f"att_{i + 1}"]) for i in range(len(F))], abs=1e-11
        )
        if "undetermined" not in result:
            predicted = np.array(F) @ result["covariance"] @ np.array(F).T + np.diag(Q)
            assert predicted.sum() == pytest.approx(float(following["sumP"]), rel=1e-11)
    assert "undetermined" not in results[2]


def test_partly_missing_series_match_kfas(server, data):
    rows = table(data / "kfas_reference/input_smoothing.csv")
    expected = table(data / "kfas_reference/results_smoothing_R.csv")
    spec = discrete(
        np.eye(3).tolist(), 1, ["x0", "x1", "x2"], 1, initial={"state": [0] * 3, "covariance": 1e6}
    )
    events = [{"time": int(row.pop("t")), "value": [number(text) for text in row.values()]} for row in rows]
    with session(server, spec) as remote:
        results = remote.send(events)
    for result, row in zip(results, expected, strict=True):
        # KFAS itself is good to 3e-9 in the means and 3e-10 in the determinants.
        assert result["state"] == pytest.approx([float(row[f"a{i}"]) for i in (1, 2, 3)], abs=1e-8)
        assert np.linalg.det(result["covariance"] + np.eye(3)) == pytest.approx(float(row["detP"]), rel=1e-9)
    assert sum(result.get("log_likelihood", 0) for result in results) == pytest.approx(-205310.9767, abs=1e-4)


def test_clock_that_steps_back_ends_where_sorted_delivery_does(server, data):
    rows = table(data / "nab_sensors/machine_temperature_system_failure.csv")
    events = [{"time": row["timestamp"], "value": float(row["value"])} for row in rows]
    spec = {
        "model": {"type": "constant_velocity", "axes": ["x"], "noise_density": 1e-9},
        "sensors": {"s": {"observes": ["x"], "std": 1}},
    }
    ends, late = [], []
    for order in (events, sorted(events, key=lambda event: event["time"])):
        with session(server, spec) as remote:
            results = [r for i in range(0, len(order), 5000) for r in remote.send(order[i : i + 5000])]
            ends.append([remote.estimate(time=events[10_160]["time"]), remote.estimate()])
        late.append(sum("replayed" in result for result in results))
    assert late == [11, 0]
    assert ends[0] == ends[1]
    assert ends[0][1]["seq"] == 22_695


@pytest.mark.parametrize(
    ("name", "column", "F", "Q"),
    [
        ("exact_initial_local_level", "y_local_level", [[1]], [8.253]),
        ("exact_initial_local_linear_trend", "y_trend", [[1, 1], [0, 1]], [8.253, 2.334]),
        ("exact_initial_local_linear_trend_missing", "y_trend_missing", [[1, 1], [0, 1]], [8.253, 2.334]),
    ],
)
def test_smoothing_from_a_diffuse_start_matches_kfas(server, data, name, column, F, Q):
    rows = table(data / "kfas_reference/input_exact_initial.csv")
    with session(server, discrete(F, Q, ["x0"], 1.993)) as remote:
        remote.send([{"time": int(row["t"]), "value": [number(row[column])]} for row in rows])
        items = remote.history(smooth=True, limit=3)
    for item, row in zip(items, table(data / f"kfas_reference/results_{name}_R.csv")[:10], strict=True):
        assert item["state"] == pytest.approx(
            [float(row[f"alphahat_{i + 1}"]) for i in range(len(F))], abs=1e-11
        )
        assert np.sum(item["covariance"]) == pytest.approx(float(row["sumV"]), rel=1e-11)


def test_smoothing_partly_missing_series_matches_kfas(server, data):
    rows = table(data / "kfas_reference/input_smoothing.csv")
    spec = discrete(
        np.eye(3).tolist(), 1, ["x0", "x1", "x2"], 1, initial={"state": [0] * 3, "covariance": 1e6}
    )
    with session(server, spec) as remote:
        remote.send([{"time": int(row.pop("t")), "value": [*map(number, row.values())]} for row in rows])
        items = remote.history(smooth=True)
    for item, row in zip(items, table(data / "kfas_reference/results_smoothing_R.csv"), strict=True):
        assert item["state"] == pytest.approx([float(row[f"alphahat{i}"]) for i in (1, 2, 3)], abs=1e-8)
        assert np.linalg.det(item["covariance"]) == pytest.approx(float(row["detV"]), rel=1e-9)


def test_fitting_the_nile_applies_the_published_levels(server):
    with session(server) as remote:
        remote.send([{"time": t, "value": v} for t, v in nile.load().data.to_numpy().tolist()])
        assert remote.get("health")["sensors"]["s"]["verdict"] == "overconfident"
        fit = remote.http.post(remote.path + "/fit", params={"apply": True}).json()
        assert fit["spec"]["sensors"]["s"]["std"] ** 2 == pytest.approx(15099, rel=0.01)
        assert (remote.history()[-1]["type"], fit["seq"]) == ("model", 101)
        growth = remote.estimate(time=1971)["covariance"][0][0] - remote.estimate()["covariance"][0][0]
        assert growth == pytest.approx(1469.1, rel=0.01)


def lidar_and_radar(server, data, method, variances, delay=0):
    lines = [
        line.split()
        for line in (data / "udacity_lidar_radar/obj_pose-laser-radar-synthetic-input.txt")
        .read_text()
        .splitlines()
    ]
    events = [
        {"sensor": kind, "time": int(rest[-7]), "value": [*map(float, rest[:-7])]} for kind, *rest in lines
    ]
    truth = np.array([line[-6:-2] for line in lines], float)[:, [0, 2, 1, 3]]
    (x, y), radar = events[0]["value"], ["hypot(x, y)", "atan2(y, x)", "(x*x_rate + y*y_rate) / hypot(x, y)"]
    spec = {
        "model": {"type": "constant_velocity", "axes": ["x", "y"], "noise_density": 0.45},
        "sensors": {
            "L": {"observes": ["x", "y"], "std": 0.15},
            "R": {"expressions": radar, "std": [0.3, 0.03, 0.3], "angles": [None, "radians", None]},
        },
        "initial": {"time": events[0]["time"], "state": [x, 0, y, 0], "covariance": variances * 2},
        "time_unit": "us",
        "method": method,
    }
    with session(server, spec) as remote:
        results = remote.send(
            sorted(events[1:], key=lambda event: event["time"] + delay * (event["sensor"] == "R"))
        )
    errors = np.array([[x, 0, y, 0], *(result["state"] for result in results)]) - truth
    return np.sqrt(np.mean(errors**2, axis=0))[[0, 2, 1, 3]], results[-1]


def test_lidar_and_radar_give_the_published_errors(server, data):
    errors, last = lidar_and_radar(server, data, "ekf", [1, 1000])
    assert errors == pytest.approx([0.0972, 0.0854, 0.4509, 0.4398], abs=5e-5)
    late = lidar_and_radar(server, data, "ekf", [1, 1000], delay=200_000)[1]
    assert (late["state"], late["covariance"]) == (last["state"], last["covariance"])
    assert (lidar_and_radar(server, data, "ukf", [0.0225, 25])[0] <= [0.11, 0.11, 0.52, 0.52]).all()


def test_a_phones_three_providers_fuse_into_one_track(server, data):
    rows = table(data / "phone_gps_three_providers/fixes.csv")
    spec = {
        "model": {"type": "constant_velocity", "axes": ["east", "north"], "noise_density": 0.05},
        "sensors": {
            name: {"geodetic": ["east", "north"], "std": 10, "gate": 0.9999} for name in ("GPS", "FLP", "NLP")
        },
        "time_unit": "ms",
    }
    events = [
        {
            "time": int(row["UnixTimeMillis"]),
            "sensor": row["Provider"],
            "value": [float(row["LatitudeDegrees"]), float(row["LongitudeDegrees"])],
            "std": float(row["AccuracyMeters"]),
        }
        for row in rows
    ]
    tracks = []
    for order in (events, sorted(events, key=lambda event: event["time"])):
        with session(server, spec) as remote:
            late = sum("replayed" in result for result in remote.send(order))
            tracks.append(remote.history())
        assert (late >= 9) == (order is events)
    assert [item["state"] for item in tracks[0]] == [item["state"] for item in tracks[1]]
    misses = [np.hypot(*np.subtract(i["metres"], i["state"][::2])) for i in tracks[0] if i["sensor"] == "GPS"]
    assert len(tracks[0]) == 243 and max(misses) < 15
    assert list(tracks[0][-1]["position"].values())[:2] == pytest.approx([37.4265, -122.1737], abs=2e-4)


def test_ships_share_one_socket_and_survive_a_restart(tmp_path, data):
    template = {
        "model": {
            "type": "damped_velocity",
            "axes": ["east", "north"],
            "time_constant": 1e4,
            "noise_density": 0.5,
        },
        "sensors": {"ais": {"geodetic": ["east", "north"], "covariance": 15, "gate": 0.9999}},
    }
    events = [
        {
            "session": row["MMSI"],
            "time": row["Time"],
            "value": [float(row["Latitude_degrees"]), float(row["Longitude_degrees"])],
        }
        for row in table(data / "ais_solent/solent_ais_first13000.csv")
    ]

    def send_all():
        with open_socket(server.url, "/v1/stream?template=ship") as socket:
            return [
                result for at in range(0, len(events), 200) for result in ask(socket, events[at : at + 200])
            ]

    def histories():
        with client(server.url) as http:
            return {
                item["id"]: named(http, item["id"]).history()
                for item in http.get("/v1/sessions").json()["items"]
            }

    with Server(tmp_path) as server:
        with client(server.url) as http:
            http.put("/v1/templates/ship", json=template).raise_for_status()
        statuses = dict(enumerate((result["status"] for result in send_all()), 2))
        assert [line for line, status in statuses.items() if status in ("duplicate", "refused")] == [
            426,
            2798,
            11907,
        ]
        assert statuses[8209] == "outlier"
        before = histories()
        assert (len(before), sum(map(len, before.values()))) == (87, 12_997)
        for items in before.values():
            assert "o" * 6 not in "".join(item["status"][0] for item in items)
            assert np.hypot(*np.subtract(items[-1]["metres"], items[-1]["state"][::2])) < 200
        server.kill()
        server.start()
        assert histories() == before
        assert {result["status"] for result in send_all()} == {"duplicate"}
