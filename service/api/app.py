"""The application."""

import asyncio
from functools import cache
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.openapi.utils import get_openapi
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from kfengine import __version__

from .. import metrics, web
from ..errors import UnavailableError
from ..sessions import Service
from ..settings import listed
from . import design, fleet, queries, rest, streams, watches
from .documents import complete, described
from .guard import Guard
from .http import reply, service_of
from .problems import handle_errors

operations = APIRouter(tags=["operations"])


@operations.get("/healthz", **described(None, {200: "status"}))
async def alive() -> Response:
    return reply({"status": "ok"})


@operations.get("/readyz", **described(None, {200: "status"}))
async def ready(request: Request) -> Response:
    """The server listens only once its kernels are loaded, so this asks only whether its store is there."""
    if not await service_of(request).store.ready():
        raise UnavailableError("The store cannot be reached, or has no quorum.")
    return reply({"status": "ok"})


@operations.get("/metrics", **described(None, {200: "metrics"}))
async def read_metrics() -> Response:
    metrics.TASKS.set(len(asyncio.all_tasks()))
    return Response(generate_latest(metrics.REGISTRY), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def create_app(service: Service) -> FastAPI:
    silent = {"tracing": False, "metrics": False, "logs": False, "operation_spans": False}
    app = FastAPIOffline(title="kfengine", version=__version__, redoc_url=None, telemetry=silent)
    app.state.service = service
    handle_errors(app)
    for router in (rest, streams, watches, queries, fleet, design):
        app.include_router(router.router)
    app.include_router(operations)
    web.mount(app)
    app.add_middleware(Guard, settings=service.settings)
    if origins := listed(service.settings.allowed_origins):
        app.add_middleware(CORSMiddleware, allow_origins=origins, allow_methods=["*"], allow_headers=["*"])

    @cache
    def openapi() -> dict[str, Any]:
        document = get_openapi(title=app.title, version=app.version, routes=app.routes)
        complete(document)
        return document

    app.openapi = openapi  # type: ignore[method-assign]
    return app
