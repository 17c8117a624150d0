"""`serve --demo`: a few simulated sessions, with late readings and outliers."""

import asyncio
import logging
from time import time
from typing import Any, NamedTuple

import numpy as np

import kfengine

from ..api.json_jobs import Gatherer, Style, item_of
from ..api.sheets import Refused
from ..compiling import BASIC, compiled
from ..errors import UnavailableError
from ..sessions import Service

# Seconds of history to begin with, and to keep; and between two sends.
_PAST, _TICK = 60, 0.1
_BRIEF = {"rewind": 50, "keep": 2 * _PAST}


class _Scene(NamedTuple):
    """`blunder` is the size of an outlier, in a reading's own units."""

    spec: dict[str, Any]
    state: list[float]
    interval: float
    blunder: float


_SCENES = {
    "demo-boat": _Scene(
        {
            "model": {
                "type": "damped_velocity",
                "axes": ["east", "north"],
                "time_constant": 60,
                "noise_density": 0.4,
            },
            "sensors": {"gps": {"geodetic": ["east", "north"], "std": 4, "gate": 0.9999}},
            "origin": {"latitude": 50.76, "longitude": -1.2},
        },
        [0, 3, 0, 1],
        0.5,
        4e-4,
    ),
    "demo-tank": _Scene(
        {
            "model": {
                "type": "damped_velocity",
                "axes": ["level"],
                "time_constant": 15,
                "noise_density": 0.0005,
            },
            "sensors": {
                "float": {"observes": ["level"], "std": 0.25, "gate": 0.9999},
                "radar": {"observes": ["level"], "std": 0.1, "gate": 0.9999},
            },
        },
        [12, 0],
        0.4,
        1.6,
    ),
    "demo-pendulum": _Scene(
        {
            "model": {
                "type": "nonlinear",
                "states": ["angle", "rate"],
                "derivatives": ["rate", "-0.8*sin(angle) - 0.05*rate"],
                "noise_density": [0, 0.02],
            },
            "sensors": {"encoder": {"observes": ["angle"], "std": 0.15, "gate": 0.9999}},
            "initial": {"state": [1, 0], "covariance": 1},
        },
        [1, 0],
        0.2,
        1.5,
    ),
}


def _chapter(
    scene: _Scene, state: list[float], start: int, rng: np.random.Generator
) -> tuple[list[Any], list[float]]:
    """The next `_PAST` seconds of events, each with its time of arrival, and the state at their end."""
    initial = {"time": start, "state": state, "covariance": 0}
    run, arrivals = (
        kfengine.simulate(scene.spec | {"initial": initial}, scene.interval, round(_PAST / scene.interval)),
        [],
    )
    for event in run["events"]:
        if rng.random() < 0.025:
            event["value"] = (
                event["value"] + scene.blunder * rng.choice([-1, 1], len(event["value"]))
            ).tolist()
        arrivals.append((event["time"] + (rng.uniform(0.5, 2) if rng.random() < 0.1 else 0), event))
    return arrivals, run["states"][-1].tolist()


async def _play(service: Service, gatherer: Gatherer, id: str, scene: _Scene) -> None:
    rng, state, start, waiting = np.random.default_rng(), scene.state, int(time()) - _PAST, []
    session, new = await service.catalog.create(id, scene.spec | _BRIEF)
    if not new and session["seq"]:
        waiting.append((0.0, {"type": "reset", "time": start, **scene.spec.get("initial", {})}))
    while True:
        if start < time() + 1:
            # After the machine has slept, the feed has a gap.
            start = max(start, int(time()) - _PAST)
            arrivals, state = await service.live.threads.querying(_chapter, scene, state, start, rng)
            waiting, start = sorted(waiting + arrivals, key=lambda pair: pair[0]), start + _PAST
        if due := [event for arrival, event in waiting if arrival <= time()]:
            for answer in await gatherer.write(Style("none"), [item_of(event, False) for event in due], id):
                if isinstance(answer, Refused) and answer.of_session:
                    raise answer.error
            del waiting[: len(due)]
        await asyncio.sleep(_TICK)


async def _keep_playing(service: Service, gatherer: Gatherer, id: str, scene: _Scene) -> None:
    while True:
        try:
            await compiled(BASIC)
            await _play(service, gatherer, id, scene)
        except UnavailableError:
            await asyncio.sleep(1)
        except kfengine.Error as error:
            logging.getLogger("kfengine").info(
                "A demo feed has stopped", extra={"session": id, "cause": error.code}
            )
            return


async def play(service: Service, gatherer: Gatherer) -> None:
    await asyncio.gather(*(_keep_playing(service, gatherer, id, scene) for id, scene in _SCENES.items()))
