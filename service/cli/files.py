"""Reading a spec from a file, whichever editor or shell wrote it."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from kfengine import Error, InvalidError, Spec


def read_spec(path: Path) -> Spec:
    """The spec in a JSON file, or on standard input for `-`. UTF-8, -16 or -32, with or without a BOM."""
    name = "Standard input" if str(path) == "-" else str(path)
    try:
        document = json.loads(sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes())
    except OSError as error:
        raise InvalidError(f"Cannot read {name}: {error.strerror}. Give the path of a JSON spec.") from None
    except UnicodeDecodeError:
        raise InvalidError(f"{name} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    except json.JSONDecodeError as error:
        raise InvalidError(
            f"{name} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from None
    except (RecursionError, ValueError):
        raise InvalidError(f"{name} nests too deeply, or holds a number with too many digits.") from None
    return Spec.parse(document)


@contextmanager
def reporting_errors() -> Iterator[None]:
    """Turn a refusal into one line on standard error and exit status 1."""
    try:
        yield
    except Error as error:
        typer.echo(f"Error: {error.detail}", err=True)
        raise typer.Exit(1) from None
