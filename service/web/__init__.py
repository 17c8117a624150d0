"""The dashboard: static files, which load nothing from any other server."""

from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

_STATIC = Path(__file__).parent / "static"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "Cache-Control": "no-cache",
}


def mount(app: FastAPI) -> None:
    async def dashboard() -> FileResponse:
        return FileResponse(_STATIC / "index.html", headers=_HEADERS)

    app.get("/", include_in_schema=False)(dashboard)
    app.mount("/static", StaticFiles(directory=_STATIC))
