"""What an event costs a server in processor time, for devices that report in turn."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic, sleep
from typing import Protocol

import numpy as np
import orjson
import pyarrow as pa

from benchmarks.comparison import difference
from benchmarks.processes import Running

# The load generator holds the messages and replies of one lap at a time, which is about this many events.
_LAP = 50_000
# Answers are kept for the first few devices, from the third turn, when a van's speed is known.
_SAMPLED_DEVICES, _SAMPLED_TURNS = 4, range(2, 10_000)
# The system counts processor time in steps of this many seconds.
_TICK = 0.01


class Format(Protocol):
    def check(self, reply: bytes) -> None:
        """Stop the run unless every event was stored as a new one."""

    def results(self, reply: bytes, rows: list[int]) -> list[dict]:
        """Decode some of its results."""


class Json:
    def check(self, reply: bytes) -> None:
        if b'"code"' in reply or b'"duplicate"' in reply or b'"state"' not in reply:
            raise SystemExit(f"An event was not applied. The reply begins: {reply[:500]!r}")

    def results(self, reply: bytes, rows: list[int]) -> list[dict]:
        document = orjson.loads(reply)
        return [document[row] for row in rows] if isinstance(document, list) else [document]


class Arrow:
    def check(self, reply: bytes) -> None:
        if reply.startswith(b"{"):
            raise SystemExit(f"A frame was refused: {reply[:500]!r}")
        table = pa.ipc.open_stream(reply).read_all()
        if not set(table["status"].unique().to_pylist()) <= {"applied", "outlier"}:
            raise SystemExit(
                f"An event was not applied: {table['status'].unique()} {table['error'].unique()}"
            )

    def results(self, reply: bytes, rows: list[int]) -> list[dict]:
        return pa.ipc.open_stream(reply).read_all().take(rows).to_pylist()


def arrow_stream(columns: dict[str, pa.Array]) -> bytes:
    batch, sink = pa.record_batch(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue().to_pybytes()


def arrow_lists(values: np.ndarray) -> pa.Array:
    """A list for each row."""
    offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return pa.ListArray.from_arrays(offsets, values.ravel())


@dataclass
class Feed:
    """Events for one server. In each turn, every device sends one."""

    server: Running
    devices: int
    per_message: int
    # Takes each event's device and turn, and gives the messages.
    encode: Callable[[np.ndarray, np.ndarray], list[bytes]]
    # Sends messages, and gives their replies in the same order.
    exchange: Callable[[list[bytes]], list[bytes]]
    format: Format = field(default_factory=Json)
    turns_sent: int = 0
    # Results by device and turn.
    sample: dict[tuple[int, int], dict] = field(default_factory=dict)

    def send(self, turns: int) -> None:
        """Send the next turns, and a few more if that fills the last message."""
        turns_a_message = max(self.per_message // self.devices, 1)
        stop = self.turns_sent + turns + -turns % turns_a_message
        turns_a_lap = max(_LAP // (self.devices * turns_a_message), 1) * turns_a_message
        while self.turns_sent < stop:
            self._lap(min(self.turns_sent + turns_a_lap, stop))

    def _lap(self, stop: int) -> None:
        turn, device = np.divmod(np.arange(self.turns_sent * self.devices, stop * self.devices), self.devices)
        replies = self.exchange(self.encode(device, turn))
        self.turns_sent = stop
        for reply in replies:
            self.format.check(reply)

        sampled = (device < _SAMPLED_DEVICES) & (turn >= _SAMPLED_TURNS.start) & (turn < _SAMPLED_TURNS.stop)
        rows: dict[int, list[int]] = {}
        for event in np.flatnonzero(sampled).tolist():
            message, row = divmod(event, self.per_message)
            rows.setdefault(message, []).append(row)
        for message, wanted in rows.items():
            for row, result in zip(wanted, self.format.results(replies[message], wanted), strict=True):
                event = message * self.per_message + row
                self.sample[int(device[event]), int(turn[event])] = result


class Meter:
    """Counts all that a feed's server spends from now on, including what it does between laps."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._seconds = _when_idle(feed.server)
        self._turns = feed.turns_sent

    def seconds_an_event(self) -> float:
        seconds = _when_idle(self._feed.server) - self._seconds
        events = (self._feed.turns_sent - self._turns) * self._feed.devices
        return max(seconds, _TICK) / events


def _when_idle(server: Running) -> float:
    """Its processor seconds, once it has finished any work that it put off."""
    deadline = monotonic() + 120
    while monotonic() < deadline:
        before = server.processor_seconds()
        sleep(0.2)
        after = server.processor_seconds()
        if after - before < 1.5 * _TICK:
            return after
    raise SystemExit("The server is still busy two minutes after its last reply.")


def costs(one: Feed, turns: int, other: Feed, other_turns: int, rounds: int) -> tuple[float, float]:
    """Each one's processor seconds an event, after a first turn that creates the sessions.

    They alternate in rounds, so that a busy spell of the machine slows both alike.
    """
    one.send(1)
    other.send(1)
    meter, other_meter = Meter(one), Meter(other)
    for _ in range(rounds):
        one.send(-(-turns // rounds))
        other.send(-(-other_turns // rounds))
    return meter.seconds_an_event(), other_meter.seconds_an_event()


def check_agreement(ours: Feed, theirs: Feed, tolerance: float) -> None:
    """Stop the run unless the sampled estimates agree, to `tolerance` standard deviations."""
    shared = sorted(ours.sample.keys() & theirs.sample.keys())
    if not shared:
        raise SystemExit("The two servers have no sampled event in common.")
    answers, positions = [], []
    for feed in (ours, theirs):
        results = [feed.sample[key] for key in shared]
        states = np.array([result["state"] for result in results])
        covariances = np.array([result["covariance"] for result in results])
        answers.append((states, covariances.reshape(*states.shape, -1)))
        positions.append([result.get("position", {}) for result in results])
    gap = difference(*answers)
    if not gap <= tolerance:
        raise SystemExit(f"The two servers differ by {gap:.1e} standard deviations, past {tolerance:g}.")
    for mine, other in zip(*positions, strict=True):
        # 1e-8 of a degree is a millimetre.
        if bool(mine) != bool(other) or any(abs(mine[key] - other[key]) > 1e-8 for key in other):
            raise SystemExit(f"The two servers put a van at {mine} and at {other}.")
