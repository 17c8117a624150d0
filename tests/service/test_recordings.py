"""Public recordings and published results, through a real server."""

import csv

import numpy as np
import pytest
from serving import session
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
