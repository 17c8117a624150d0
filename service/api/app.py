"""The application."""

from functools import cache
from typing import Any

from fastapi import FastAPI, Response
from fastapi.openapi.utils import get_openapi
from fastapi_offline import FastAPIOffline

from kfengine import __version__
from service.api import design, rest, sockets
from service.api.documents import complete, described
from service.api.problems import handle_errors
from service.api.wire import reply
from service.sessions import Sessions
from service.settings import Settings


async def health() -> Response:
    """The server listens only once its kernels are loaded, so it is ready whenever it is alive."""
    return reply({"status": "ok"})


def create_app(settings: Settings) -> FastAPI:
    silent = {"tracing": False, "metrics": False, "logs": False, "operation_spans": False}
    app = FastAPIOffline(title="kfengine", version=__version__, redoc_url=None, telemetry=silent)
    app.state.settings, app.state.sessions = settings, Sessions(settings.limits)
    handle_errors(app)
    for router in (rest.router, sockets.router, design.router):
        app.include_router(router)
    for path in ("/healthz", "/readyz"):
        app.get(path, tags=["health"], **described(None, {200: "health"}))(health)

    @cache
    def openapi() -> dict[str, Any]:
        document = get_openapi(title=app.title, version=app.version, routes=app.routes)
        complete(document)
        return document

    app.openapi = openapi  # type: ignore[method-assign]
    return app
