"""The service as it is usually written: FastAPI, pydantic, `expm`, FilterPy and `send_json`."""

import numpy as np
from fastapi import FastAPI, WebSocket
from pydantic import BaseModel

from benchmarks.workload import PlainFilter

app = FastAPI()


class Measurement(BaseModel):
    time: float
    value: list[float]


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
