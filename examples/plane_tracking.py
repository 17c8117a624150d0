"""Track a target in the plane: simulate it, filter its noisy positions, and plot both against the truth.

It needs the plot extra: pip install '.[plot]'
It needs no server: python examples/plane_tracking.py [PICTURE]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import kfengine

STATES = ["x", "x_rate", "y", "y_rate"]
SPEC = {
    "model": {
        "type": "discrete",
        "step": 1,
        "states": STATES,
        "transition": [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 1]],
        "noise_covariance": 2,  # Q = 2 I
    },
    "sensors": {"position": {"observes": ["x", "y"], "covariance": 3}},  # R = 3 I
    "initial": {"time": 0, "state": [0, 1, 0, 1], "covariance": 10},
}


def plot(truth: np.ndarray, readings: np.ndarray, run: kfengine.Run, bands: np.ndarray) -> Figure:
    figure = Figure(figsize=(12, 6), layout="constrained")
    panels = figure.subplot_mosaic([["track", name] for name in STATES])

    track = panels["track"]
    track.plot(truth[:, 0], truth[:, 2], color="black", label="truth")
    track.plot(*readings.T, "x", color="tab:orange", label="readings")
    track.plot(run.states[:, 0], run.states[:, 2], ".--", color="tab:blue", label="estimate")
    track.set(title="Track", xlabel="x (m)", ylabel="y (m)")
    track.set_aspect("equal", adjustable="datalim")
    track.legend()

    for i, name in enumerate(STATES):
        panel = panels[name]
        panel.fill_between(run.times, -bands[:, i], bands[:, i], color="tab:blue", alpha=0.2, linewidth=0)
        panel.axhline(0, color="black", linewidth=0.5)
        panel.plot(run.times, run.states[:, i] - truth[:, i], color="tab:blue")
        panel.set_ylabel(f"{name} ({'m/s' if name.endswith('_rate') else 'm'})")
    panels["x"].set_title("Estimate minus truth, and the filter's own ±2σ band")
    panels["y_rate"].set_xlabel("time (s)")
    return figure


def main(picture: str = "plane_tracking.png") -> None:
    simulation = kfengine.simulate(SPEC, steps=100, seed=1)
    truth = np.asarray(simulation["states"])
    readings = np.array([event["value"] for event in simulation["events"]])

    run = kfengine.Filter(SPEC).update_many(simulation["times"], readings)

    errors = run.states - truth
    bands = 2 * np.sqrt(run.covariances.diagonal(axis1=1, axis2=2))
    print(f"RMS position error of the readings: {np.sqrt(np.mean((readings - truth[:, ::2]) ** 2)):.2f} m")
    print(f"RMS position error of the estimate: {np.sqrt(np.mean(errors[:, ::2] ** 2)):.2f} m")
    # The target swerves about as much as the readings err, so the filter's main gain is the velocity.
    differences = np.diff(readings, axis=0) - truth[1:, 1::2]
    print(f"RMS velocity error of differences:  {np.sqrt(np.mean(differences**2)):.2f} m/s")
    print(f"RMS velocity error of the estimate: {np.sqrt(np.mean(errors[1:, 1::2] ** 2)):.2f} m/s")
    print(f"Errors inside the band: {np.mean(np.abs(errors) <= bands):.0%} (95% expected)")

    plot(truth, readings, run, bands).savefig(picture, dpi=110)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
