"""Telling a frame from other things, without importing any library that makes one."""

import shlex
import sys
from importlib import import_module
from typing import Any, Protocol

from kfengine.errors import UnsupportedError

_FRAMES = ("pyarrow", "Table"), ("pyarrow", "RecordBatch"), ("pandas", "DataFrame"), ("polars", "DataFrame")


class Frame(Protocol):
    """A pyarrow Table or RecordBatch, or a pandas or Polars DataFrame."""

    @property
    def columns(self) -> Any: ...

    @property
    def shape(self) -> tuple[int, int]: ...


def is_instance(value: object, library: str, name: str) -> bool:
    """A library that has not been imported cannot have made the value."""
    kind = getattr(sys.modules.get(library), name, None)
    return kind is not None and isinstance(value, kind)


def is_frame(value: object) -> bool:
    return any(is_instance(value, library, name) for library, name in _FRAMES)


def require_arrow() -> None:
    try:
        import_module("pyarrow")
    except ImportError:
        raise UnsupportedError(
            "Sending arrays or frames needs the arrow extra. To add it, run: "
            f"{shlex.quote(sys.executable)} -m pip install 'kfengine[arrow]'"
        ) from None
