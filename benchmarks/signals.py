"""Signals whose truth is known, in families. The sensor's deviation is 1 unless the family says otherwise."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

COUNT = 2000


class Signal(NamedTuple):
    """`truth` and `readings` have a column for each axis."""

    times: np.ndarray
    truth: np.ndarray
    readings: np.ndarray


def _times(rng: Generator) -> np.ndarray:
    """A second apart on average: exactly, roughly, or at random."""
    gaps = np.ones(COUNT), rng.uniform(0.5, 1.5, COUNT), rng.exponential(1, COUNT)
    return gaps[rng.integers(3)].cumsum()


def _gaps(times: np.ndarray) -> np.ndarray:
    return np.diff(times, prepend=0)


def _read(rng: Generator, times: np.ndarray, truth: np.ndarray, std: np.ndarray | float = 1) -> Signal:
    truth = truth.reshape(COUNT, -1)
    return Signal(times, truth, truth + np.reshape(std, (-1, 1)) * rng.normal(size=truth.shape))


def _wander(rng: Generator, times: np.ndarray, density: float) -> np.ndarray:
    return rng.normal(0, np.sqrt(density * _gaps(times))).cumsum()


def _glide(rng: Generator, times: np.ndarray, density: float) -> np.ndarray:
    """The integral of a random walk, drawn exactly."""
    gaps, rates = _gaps(times), np.append(0, _wander(rng, times, density))
    bridges = rng.normal(0, np.sqrt(density * gaps**3 / 12))
    return (gaps * (rates[1:] + rates[:-1]) / 2 + bridges).cumsum()


def _spells(rng: Generator, shortest: int, longest: int) -> np.ndarray:
    """Which spell each reading is in."""
    return rng.integers(shortest, longest, COUNT).cumsum().searchsorted(np.arange(COUNT), "right")


def _sizes(rng: Generator, least: float, most: float) -> np.ndarray:
    return rng.uniform(least, most, COUNT) * np.sign(rng.normal(size=COUNT))


def random_walks(rng: Generator) -> Iterator[Signal]:
    for density in np.logspace(-4, 2, 7):
        times = _times(rng)
        yield _read(rng, times, _wander(rng, times, density))


def constant_velocities(rng: Generator) -> Iterator[Signal]:
    for density in np.logspace(-5, 1, 7):
        times = _times(rng)
        yield _read(rng, times, _glide(rng, times, density))


def steps(rng: Generator) -> Iterator[Signal]:
    for least, most in ((2, 6), (10, 30)):
        yield _read(rng, _times(rng), _sizes(rng, least, most).cumsum()[_spells(rng, 80, 300)])


def ramps_with_stops(rng: Generator) -> Iterator[Signal]:
    times, spells = _times(rng), _spells(rng, 60, 250)
    rates = np.where(spells % 2, _sizes(rng, 0.1, 1)[spells], 0)
    yield _read(rng, times, (rates * _gaps(times)).cumsum())


def sines(rng: Generator) -> Iterator[Signal]:
    for period in (40, 300):
        times = _times(rng)
        yield _read(rng, times, 10 * np.sin(2 * np.pi * times / period))


def vehicles(rng: Generator) -> Iterator[Signal]:
    """It stands, cruises and turns corners, and each change takes some seconds. Fixes are within 5 m."""
    for _ in range(2):
        times, spells = _times(rng), _spells(rng, 25, 80)
        speeds = np.where(rng.random(COUNT) < 0.3, 0, rng.uniform(8, 20, COUNT))[spells]
        headings = _sizes(rng, 0.4, 2).cumsum()[spells]
        speeds, headings = (np.convolve(each, np.ones(8) / 8)[:COUNT] for each in (speeds, headings))
        moves = (speeds * _gaps(times))[:, None] * np.column_stack([np.cos(headings), np.sin(headings)])
        yield _read(rng, times, moves.cumsum(axis=0), 5)


def _gentle(rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for draw, density in ((_wander, 0.05), (_glide, 1e-3)):
        times = _times(rng)
        yield times, draw(rng, times, density)


def spikes(rng: Generator) -> Iterator[Signal]:
    for times, truth in _gentle(rng):
        signal = _read(rng, times, truth)
        signal.readings[:, 0] += np.where(rng.random(COUNT) < 0.03, _sizes(rng, 10, 50), 0)
        yield signal


def growing_noise(rng: Generator) -> Iterator[Signal]:
    for times, truth in _gentle(rng):
        yield _read(rng, times, truth, np.repeat([1, 10], COUNT // 2))


def rounded(rng: Generator) -> Iterator[Signal]:
    """A room's temperature, read in half degrees."""
    for std in (0.05, 0.2):
        times = np.arange(1.0, COUNT + 1)
        truth = 20 + 2 * np.sin(2 * np.pi * (times / 700 + rng.random())) + _wander(rng, times, 1e-4)
        signal = _read(rng, times, truth, std)
        yield signal._replace(readings=np.round(2 * signal.readings) / 2)


Family = Callable[[Generator], Iterator[Signal]]
