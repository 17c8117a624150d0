"""Track an aircraft that cruises and turns, with a mode for each, and compare that with either mode alone.

It needs the plot extra: pip install '.[plot]'
It needs no server: python examples/manoeuvring_aircraft.py [PICTURE]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import kfengine

SPEED, RADAR_STD, SWEEP = 150, 50, 2  # m/s, m, s
# Each leg's seconds, and its degrees a second to the left.
LEGS = [(120, 0), (30, 3), (120, 0), (60, -3), (100, 0), (45, 2), (125, 0)]

CRUISE = {"type": "constant_velocity", "axes": ["x", "y"], "noise_density": 0.01}
TURN = {"type": "coordinated_turn", "axes": ["x", "y"], "noise_density": 1, "turn_noise_density": 1e-4}
BOTH = {
    "type": "multiple",
    "modes": {"cruise": CRUISE, "turn": TURN},
    "mean_duration": {"cruise": 120, "turn": 45},
}


def fly() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times of the radar's sweeps, the true positions, and whether the aircraft is turning."""
    rates = np.concatenate([np.full(100 * seconds, np.radians(rate)) for seconds, rate in LEGS])
    path = np.cumsum(SPEED * np.exp(1j * np.cumsum(rates) / 100)) / 100
    seen = np.arange(0, len(path), 100 * SWEEP)
    return seen / 100, np.column_stack([path.real, path.imag])[seen], rates[seen] != 0


def track(model: dict, times: np.ndarray, readings: np.ndarray) -> kfengine.Run:
    # The states are x, x_rate, y, y_rate and, where a mode turns, turn_rate.
    count = 4 if model is CRUISE else 5
    initial = {"state": [0, SPEED, 0, 0, 0][:count], "covariance": [1e4, 400, 1e4, 400, 1e-4][:count]}
    sensors = {"radar": {"observes": ["x", "y"], "std": RADAR_STD}}
    spec = {"model": model, "sensors": sensors, "initial": initial}
    return kfengine.Filter(spec).update_many(times, readings)


def plot(truth: np.ndarray, readings: np.ndarray, turning: np.ndarray, run: kfengine.Run) -> Figure:
    figure = Figure(figsize=(12, 5), layout="constrained")
    ground, modes = figure.subplots(1, 2)
    ground.plot(*readings.T / 1000, ".", color="tab:orange", markersize=3, label="readings")
    ground.plot(*truth.T / 1000, color="black", linewidth=0.5, label="truth")
    ground.plot(*run.states[:, [0, 2]].T / 1000, color="tab:blue", linewidth=1, label="estimate")
    ground.set(title="Track", xlabel="x (km)", ylabel="y (km)", aspect="equal")
    ground.legend()
    modes.fill_between(run.times, turning, color="black", alpha=0.1, linewidth=0)
    modes.plot(run.times, run.modes["turn"])
    modes.set(title="Probability of the turning mode, with the true turns shaded", xlabel="time (s)")
    return figure


def main(picture: str = "manoeuvring_aircraft.png") -> None:
    times, truth, turning = fly()
    readings = truth + np.random.default_rng(1).normal(0, RADAR_STD, truth.shape)
    models = {"cruise alone": CRUISE, "turn alone": TURN, "both modes": BOTH}
    runs = {name: track(model, times, readings) for name, model in models.items()}

    positions = {"readings": readings} | {name: run.states[:, [0, 2]] for name, run in runs.items()}
    errors = {name: np.sqrt(np.mean((each - truth) ** 2)) for name, each in positions.items()}
    for name, error in errors.items():
        print(f"RMS position error, {name + ':':13} {error:7.1f} m")
    print(f"Best: {min(errors, key=errors.get)}")

    plot(truth, readings, turning, runs["both modes"]).savefig(picture, dpi=110)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
