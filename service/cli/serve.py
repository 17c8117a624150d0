"""`kfengine serve`."""

import logging
import os
import threading
from typing import Annotated

import typer

from .files import reporting_errors
from .options import Data, Nats, read_settings


def serve(
    host: Annotated[str, typer.Option(envvar="KFENGINE_HOST", help="Address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(envvar="KFENGINE_PORT", min=0, max=65535)] = 8000,
    data: Data = None,
    memory: Annotated[
        bool, typer.Option("--memory", envvar="KFENGINE_MEMORY", help="Keep sessions in memory only.")
    ] = False,
    nats: Nats = None,
    mqtt: Annotated[
        str | None, typer.Option(envvar="KFENGINE_MQTT", help="A broker to take events from.")
    ] = None,
    mqtt_prefix: Annotated[
        str, typer.Option(envvar="KFENGINE_MQTT_PREFIX", help="The start of its topics.")
    ] = "kfengine",
    mqtt_template: Annotated[
        str | None,
        typer.Option(envvar="KFENGINE_MQTT_TEMPLATE", help="The template for its unknown sessions."),
    ] = None,
    demo: Annotated[
        bool, typer.Option("--demo", envvar="KFENGINE_DEMO", help="Feed a few simulated sessions.")
    ] = False,
) -> None:
    """Serve the REST and WebSocket API, and the dashboard."""
    # Imported here, so that the other commands start sooner.
    from .. import logs, server
    from ..store.location import Location

    with reporting_errors():
        settings = read_settings()
        logs.configure(settings.log_format)
        location = Location.chosen(data, memory, nats)
        server.main(settings, server.Options(host, port, location, mqtt, mqtt_prefix, mqtt_template, demo))
    # All is stored. A query that nobody awaits any more must not delay the exit.
    if threading.active_count() > 1:
        logging.shutdown()
        os._exit(0)
