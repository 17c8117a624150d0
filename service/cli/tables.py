"""Printing results for people and for programs."""

from collections.abc import Iterable, Sequence
from typing import Any

import orjson
import typer

import kfengine


def print_json(document: Any) -> None:
    typer.echo(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Aligned columns that are never wrapped or cut, so that no digit is lost in a narrow terminal."""
    lines = [list(header)] + [[v if isinstance(v, str) else f"{v + 0.0:.6g}" for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    typer.echo("\n".join("  " + "  ".join(map(str.rjust, line, widths)) for line in lines))


def component_names(spec: kfengine.Spec) -> list[str]:
    """A label for each component of each sensor, in the spec's order."""
    names = []
    for name, sensor in spec.sensors.items():
        parts = sensor.observes or [str(i) for i in range(len(sensor.matrix or ()))]
        names += [name] if len(parts) == 1 else [f"{name}.{part}" for part in parts]
    return names
