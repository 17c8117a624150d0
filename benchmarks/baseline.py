"""The service as it is usually written: FastAPI, pydantic, `expm`, FilterPy and `send_json`.

It stores nothing, and does nothing about late or repeated events.
"""

import math
from datetime import datetime

import numpy as np
from fastapi import FastAPI, WebSocket
from filterpy.kalman import KalmanFilter
from pydantic import BaseModel
from pyproj import Geod
from scipy.linalg import expm
from scipy.stats import chi2

from benchmarks import vans
from benchmarks.workload import PlainFilter

_EARTH = Geod(ellps="WGS84")
_GATE = chi2.ppf(vans.GATE, 2)
_A = np.kron(np.eye(2), [[0, 1], [0, 0]])
_W = np.kron(np.eye(2), [[0, 0], [0, vans.DENSITY]])
_H = np.kron(np.eye(2), [[1, 0]])
_VAN_LOAN = np.block([[-_A, _W], [np.zeros((4, 4)), _A.T]])
# FilterPy has no diffuse start, so a huge variance stands for a speed that is not known.
_UNKNOWN = 1e8

app = FastAPI()


class Measurement(BaseModel):
    time: float
    value: list[float]


class Fix(BaseModel):
    session: str
    time: datetime
    id: str
    std: float
    value: tuple[float, float]


class PlainVan:
    """A gated track, in metres east and north of its first fix."""

    def __init__(self, first: Fix) -> None:
        self.time = first.time
        self.latitude, self.longitude = first.value
        self.filter = KalmanFilter(dim_x=4, dim_z=2)
        self.filter.x = np.zeros(4)
        self.filter.P = np.diag([first.std**2, _UNKNOWN] * 2)
        self.filter.H = _H

    def update(self, fix: Fix) -> str:
        """Returns the fix's status."""
        kf = self.filter
        block = expm(_VAN_LOAN * (fix.time - self.time).total_seconds())
        F = block[4:, 4:].T
        kf.predict(F=F, Q=F @ block[:4, 4:])
        self.time = fix.time

        bearing, _, distance = _EARTH.inv(self.longitude, self.latitude, fix.value[1], fix.value[0])
        z = distance * np.array([math.sin(math.radians(bearing)), math.cos(math.radians(bearing))])
        R = fix.std**2 * np.eye(2)
        y = z - _H @ kf.x
        if y @ np.linalg.solve(_H @ kf.P @ _H.T + R, y) > _GATE:
            return "outlier"
        kf.update(z, R=R)
        return "applied"

    def position(self) -> dict[str, float]:
        east, _, north, _ = self.filter.x.tolist()
        bearing = math.degrees(math.atan2(east, north))
        longitude, latitude, _ = _EARTH.fwd(self.longitude, self.latitude, bearing, math.hypot(east, north))
        return {"latitude": latitude, "longitude": longitude}


fleet: dict[str, PlainVan] = {}


def track(fix: Fix) -> dict:
    if fix.session in fleet:
        status = fleet[fix.session].update(fix)
    else:
        fleet[fix.session] = PlainVan(fix)
        status = "applied"
    van = fleet[fix.session]
    return {
        "session": fix.session,
        "id": fix.id,
        "status": status,
        "time": fix.time.timestamp(),
        "state": van.filter.x.tolist(),
        "covariance": van.filter.P.tolist(),
        "position": van.position(),
    }


@app.post("/v1/events")
async def post_fix(fix: Fix) -> dict:
    return track(fix)


@app.websocket("/v1/stream")
async def stream_fixes(socket: WebSocket) -> None:
    await socket.accept()
    async for frame in socket.iter_json():
        if isinstance(frame, list):
            await socket.send_json([track(Fix.model_validate(event)) for event in frame])
        else:
            await socket.send_json(track(Fix.model_validate(frame)))


@app.get("/readyz")
def ready() -> None:
    """Answers once the server is up."""


@app.websocket("/echo")
async def echo(socket: WebSocket) -> None:
    await socket.accept()
    async for frame in socket.iter_text():
        await socket.send_text(frame)


@app.websocket("/stream")
async def stream(socket: WebSocket) -> None:
    kf = PlainFilter()

    def answer(event: object) -> dict:
        measurement = Measurement.model_validate(event)
        state, covariance = kf.update(measurement.time, np.array(measurement.value))
        return {"time": measurement.time, "state": state.tolist(), "covariance": covariance.tolist()}

    await socket.accept()
    async for frame in socket.iter_json():
        await socket.send_json(
            [answer(event) for event in frame] if isinstance(frame, list) else answer(frame)
        )
