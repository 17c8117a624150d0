"""Telling whoever waits for the compiler, on standard error."""

import sys
from contextlib import suppress
from time import monotonic
from typing import Self


class Notice:
    """A terminal gets a line that is redrawn with the progress. A log gets one line, at the start."""

    def __init__(self, names: list[str]) -> None:
        self._text = f"Compiling kfengine's kernels, once ({', '.join(names)})"
        self._began = monotonic()
        self._terminal = sys.stderr is not None and sys.stderr.isatty()

    def __enter__(self) -> Self:
        _say(self._text if self._terminal else f"{self._text}. This takes some seconds.\n")
        return self

    def show(self, progress: float) -> None:
        if self._terminal:
            _say(f"\r{self._text}: {progress:.0%}, {monotonic() - self._began:.0f} s")

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            self.show(1.0)
        if self._terminal:
            _say("\n")


def _say(text: str) -> None:
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(text, end="", file=sys.stderr, flush=True)
