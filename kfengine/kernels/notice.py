"""Telling whoever waits for the compiler, on standard error."""

import sys
from contextlib import suppress
from time import monotonic
from typing import Self


class Notice:
    """One line at the start. A terminal gets the progress below it, on a line too short to wrap."""

    def __init__(self, names: list[str]) -> None:
        self._names = ", ".join(names)
        self._began = monotonic()
        self._terminal = False
        # Standard error may be None, closed, or an application's own object.
        with suppress(AttributeError, OSError, ValueError):
            self._terminal = sys.stderr.isatty()

    def __enter__(self) -> Self:
        _say(f"Compiling kfengine's kernels, once ({self._names}). This takes some seconds.\n")
        return self

    def show(self, progress: float) -> None:
        if self._terminal:
            _say(f"\r{progress:4.0%} after {monotonic() - self._began:.0f} s")

    def __exit__(self, *_: object) -> None:
        if self._terminal:
            _say("\n")


def _say(text: str) -> None:
    if sys.stderr is not None:
        with suppress(AttributeError, OSError, ValueError):
            print(text, end="", file=sys.stderr, flush=True)
