"""The `kfengine` command."""

import typer

from service.cli.analyze import analyze
from service.cli.serve import serve
from service.cli.simulate import simulate

app = typer.Typer(help="Kalman filtering as a service.", no_args_is_help=True, add_completion=False)
for command in (serve, analyze, simulate):
    app.command()(command)


def main() -> None:
    app(prog_name="kfengine")
