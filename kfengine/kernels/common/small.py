"""Helpers too small to be worth a call to another family."""

import math

from kfengine.kernels.jit import Floats, inlined, kernel

CANCELLED = 1e-11


@kernel
def cleaned(total: float, magnitude: float) -> float:
    """Zero for a sum that is only the rounding of its terms: against κ → ∞, any residue would count."""
    return 0.0 if abs(total) <= CANCELLED * magnitude < math.inf else total


@kernel
def assign(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inlined
def wrapped(value: float, turn: float) -> float:
    """Within half a turn of zero. A turn of zero marks what is no angle."""
    if turn == 0.0 or abs(value) <= 0.5 * turn:
        return value
    return (value + 0.5 * turn) % turn - 0.5 * turn


@inlined
def reach(n: int) -> float:
    return math.sqrt(max(n, 3))
