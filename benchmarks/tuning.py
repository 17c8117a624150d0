"""The self-tuning model: its error against the best fixed filter chosen in hindsight, and its speed."""

from collections.abc import Iterator

import numpy as np

import kfengine
from benchmarks import signals
from benchmarks.comparison import Figure, at_most, race, timed

# The most that its error may be, over the best fixed filter's.
_TARGETS: dict[str, tuple[signals.Family, float]] = {
    "random walks": (signals.random_walks, 1.07),
    "constant velocities": (signals.constant_velocities, 1.05),
    "steps": (signals.steps, 0.70),
    "ramps with stops": (signals.ramps_with_stops, 0.88),
    "sines": (signals.sines, 1.08),
    "vehicles": (signals.vehicles, 0.93),
    "3% spikes": (signals.spikes, 0.48),
    "noise that grows tenfold": (signals.growing_noise, 1.25),
    "rounded readings": (signals.rounded, 1.20),
}
_OVERALL, _SEEDS, _UNSCORED = 0.95, 5, 100


def _error(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The root mean square over the last two axes, which are the readings and the signal's axes."""
    return np.sqrt(np.mean((estimates - truth)[..., _UNSCORED:, :] ** 2, axis=(-2, -1)))


def _best_fixed(signal: signals.Signal) -> float:
    """The least error of any random-walk or constant-velocity filter, with four noise levels a decade."""
    levels = np.logspace(-10, 6, 65)
    densities = np.zeros((2, len(levels), 2))
    densities[0, :, 0] = densities[1, :, 1] = levels
    walk, swerve = densities.reshape(-1, 2).T[..., None, None]
    x = np.zeros((len(walk), 2, signal.truth.shape[1]))
    x[:, 0] = signal.readings[0]
    P = np.diag([1.0, 0]) + np.diag([0, 1e8]) * (swerve > 0)
    estimates = [x[:, 0]]
    for gap, reading in zip(np.diff(signal.times), signal.readings[1:], strict=True):
        F = np.array([[1, gap], [0, 1]])
        Q = walk * np.diag([gap, 0]) + swerve * np.array([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]])
        x, P = F @ x, F @ P @ F.T + Q
        gain = P[:, :, :1] / (P[:, :1, :1] + 1)
        x, P = x + gain * (reading - x[:, :1]), P - gain * P[:, :1]
        estimates.append(x[:, 0])
    return float(_error(np.stack(estimates, axis=1), signal.truth).min())


def _scores(signal: signals.Signal) -> tuple[float, float, float]:
    """Its error over the best fixed filter's, its smoother's over its own, and 95% intervals' coverage."""
    axes = ["x", "y"][: signal.truth.shape[1]]
    kf = kfengine.Filter({"model": {"type": "auto", "axes": axes, "joint": True}})
    run = kf.update_many(signal.times, signal.readings)
    error, smoothed = (_error(each.states[:, ::2], signal.truth) for each in (run, kf.history(smooth=True)))
    stds = np.sqrt(run.covariances.diagonal(axis1=1, axis2=2)[:, ::2])
    inside = np.abs(run.states[:, ::2] - signal.truth) <= 1.96 * stds
    return float(error / _best_fixed(signal)), float(smoothed / error), float(inside[_UNSCORED:].mean())


def _figure(name: str, scores: list[tuple[float, float, float]], target: float) -> Figure:
    ratio, smoothed, _ = np.exp(np.log(scores).mean(axis=0))
    inside = np.mean(scores, axis=0)[2]
    return Figure(
        f"auto on {name}: error over the best fixed filter's",
        f"{ratio:.2f} (smoothing leaves {smoothed:.2f} of it; {inside:.0%} inside the 95% interval)",
        f"≤ {target:g}; smoothing under 1; 92 to 99.5% inside",
        bool(ratio <= target and smoothed < 1 and 0.92 <= inside <= 0.995),
    )


def _speed(scale: float, rounds: int) -> Figure:
    times = np.arange(max(int(200_000 * scale), 1000), dtype=float)
    values = np.sin(times / 100) + np.random.default_rng(0).normal(0, 0.1, len(times))

    def job() -> tuple[np.ndarray, np.ndarray]:
        run = kfengine.Filter({"model": {"type": "auto", "axes": ["x"]}}).update_many(times, values)
        return run.states, run.covariances

    [(seconds, _)] = race([timed(job)], rounds)
    return at_most("auto, one axis: `update_many`", seconds * 1e6, 2, " µs an event")


def measure(scale: float, rounds: int) -> Iterator[Figure]:
    every = []
    for name, (family, target) in _TARGETS.items():
        seeds = range(max(round(_SEEDS * scale), 1))
        scores = [_scores(signal) for seed in seeds for signal in family(np.random.default_rng(seed))]
        every += scores
        yield _figure(name, scores, target)
    yield _figure("all of those", every, _OVERALL)
    yield _speed(scale, rounds)
