"""`kfengine serve`."""

import gc
from typing import Annotated

import typer
from pydantic import ValidationError

import kfengine


def _say(text: str) -> None:
    typer.echo(text, err=True)


def serve(
    host: Annotated[str, typer.Option(envvar="KFENGINE_HOST", help="Address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(envvar="KFENGINE_PORT", min=0, max=65535)] = 8000,
    memory: Annotated[
        bool, typer.Option("--memory", envvar="KFENGINE_MEMORY", help="Keep sessions in memory only.")
    ] = False,
) -> None:
    """Serve the REST and WebSocket API."""
    # Imported here, so that the other commands start sooner.
    import uvicorn

    from service.api.app import create_app
    from service.settings import Settings

    try:
        settings = Settings()
    except ValidationError as failure:
        error = failure.errors()[0]
        _say(f"KFENGINE_{str(error['loc'][0]).upper()}: {error['msg']}.")
        raise typer.Exit(2) from None
    if not memory:
        _say("Sessions are kept in memory only, and are lost when the server stops.")
    kfengine.warm_up(lambda: _say("Compiling the filter kernels, which takes a minute or two, once."))
    app = create_app(settings)
    # What start-up built lives for good, so the collector need not scan it between events.
    gc.freeze()
    gc.set_threshold(20_000)
    uvicorn.run(
        app,
        host=host,
        port=port,
        workers=1,
        access_log=False,
        ws_per_message_deflate=False,
        ws_max_size=settings.max_body,
        # A socket that is held back for its own backlog cannot answer pings in time.
        ws_ping_timeout=None,
        timeout_graceful_shutdown=5,
    )
