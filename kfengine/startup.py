"""Loading the kernels ahead of the first event."""

from collections.abc import Callable

from kfengine.filter import Filter
from kfengine.kernels.jit import is_cached
from kfengine.kernels.run import run, run_reading


def warm_up_batches(on_compile: Callable[[], None] | None = None) -> Filter:
    """All but the kernel behind `Filter.update`, which a server never calls."""
    if on_compile is not None and not is_cached(run):
        on_compile()
    model = {"type": "constant_velocity", "axes": ["x"], "noise_density": 1}
    kf = Filter({"model": model, "sensors": {"s": {"observes": ["x"], "std": 1}}})
    kf.update_many([0.5, 1.5], [0, 1])
    kf.estimate(1.0, smooth=True)
    return kf


def warm_up(on_compile: Callable[[], None] | None = None) -> None:
    """Load the kernels now. If they must be compiled, which takes a while, call `on_compile` first."""
    if on_compile is not None and not is_cached(run_reading):
        on_compile()
    warm_up_batches().update(2.5, 2.0)
