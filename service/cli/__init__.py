"""The `kfengine` command."""

import typer

from .analyze import analyze
from .run import fit, run
from .serve import serve
from .simulate import simulate
from .transfer import export, import_

app = typer.Typer(
    help="Kalman filtering as a service.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (serve, run, fit, analyze, simulate, export, import_):
    app.command(command.__name__.rstrip("_"))(command)


def main() -> None:
    app(prog_name="kfengine")
