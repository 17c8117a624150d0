"""100,000 vans, run until every rewind window is full of ids and beyond, to see that memory levels off.

That is 130 million events, so they go as Arrow frames, and the replies leave out the covariance.
"""

import sys
from collections.abc import Iterator
from functools import partial
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks import load, vans
from benchmarks.comparison import Figure, at_most
from benchmarks.metering import Arrow, Feed, Meter, arrow_lists, arrow_stream
from benchmarks.processes import service

VANS, PER_FRAME = 100_000, 5000
# The default window is 1,000 events, so it is full after ten stages.
STAGES, TURNS_A_STAGE, FULL_AFTER = 13, 100, 10


def _frame(van: np.ndarray, report: np.ndarray) -> bytes:
    fixes = vans.fixes(van, report)
    van_text = pa.array(van).cast(pa.string())
    columns = {
        "session": pc.binary_join_element_wise("van", van_text, "."),
        "time": pa.array(fixes.times),
        "id": pc.binary_join_element_wise(van_text, pa.array(report).cast(pa.string()), "-"),
        "std": pa.array(fixes.stds),
        "value": arrow_lists(fixes.values),
    }
    return load.binary_frame(arrow_stream(columns))


def measure(scale: float, rounds: int) -> Iterator[Figure]:
    count, per_frame, turns = int(VANS * scale), int(PER_FRAME * scale), int(TURNS_A_STAGE * scale)

    def encode(van: np.ndarray, turn: np.ndarray) -> list[bytes]:
        return list(map(_frame, van.reshape(-1, per_frame), turn.reshape(-1, per_frame)))

    with service() as server:
        server.http.put("/v1/templates/van", json=vans.TEMPLATE).raise_for_status()
        with load.connected(f"{server.sockets}/v1/stream?template=van&format=arrow&covariance=none") as link:
            feed = Feed(server, count, per_frame, encode, partial(load.send_ahead, link), Arrow())
            meter, levels = Meter(feed), []
            for _ in range(STAGES):
                megabytes = []
                for _ in range(turns):
                    feed.send(1)
                    megabytes.append(server.megabytes())
                levels.append(median(megabytes))
                print(f"After {feed.turns_sent:,} events a van: {levels[-1]:.0f} MB", file=sys.stderr)
        seconds, peak = meter.seconds_an_event(), server.peak_megabytes()
        if server.http.get(f"/v1/sessions/van.{count - 1}").json()["seq"] != feed.turns_sent:
            raise SystemExit("Not every event of the last van was stored.")

    full, last = levels[FULL_AFTER], levels[-1]
    yield at_most("Peak memory of 100,000 vans with 1,300 events each", peak, 1000, " MB")
    yield at_most(
        "Memory at the end, over that when the windows had just filled",
        last / full,
        1.05,
        "×",
        f"{full:.0f} to {last:.0f} MB",
    )
    yield Figure("Processor time an event over the whole run", f"{seconds * 1e6:.3g} µs")
