"""The dashboard: static files, and the chart library from the package that ships it."""

from importlib.util import find_spec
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
    # Importing that package would load IPython, and only its files are wanted.
    charts = find_spec("uplot")
    assert charts is not None and charts.origin is not None
    app.mount("/static/uplot", StaticFiles(directory=Path(charts.origin).parent / "static"))
    app.mount("/static", StaticFiles(directory=_STATIC))
