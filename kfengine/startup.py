"""Loading the kernels ahead of the first event."""

from collections.abc import Callable

from kfengine.kernels import families


def warm_up(on_compile: Callable[[], None] | None = None) -> None:
    """Load all the kernels now, and not each family at its first use.

    If any must be compiled, this calls `on_compile`, says so on standard error, and waits.
    """
    if on_compile is not None and families.missing(families.ALL):
        on_compile()
    families.require(families.ALL)
