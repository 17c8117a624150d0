"""Loading the kernels ahead of the first event."""

from collections.abc import Callable

from kfengine.kernels import families


def warm_up(on_compile: Callable[[], None] | None = None) -> None:
    """Load all the kernels now. If any must be compiled, which takes a while, call `on_compile` first."""
    if on_compile is not None and families.missing(families.ALL):
        on_compile()
    families.require(families.ALL)
