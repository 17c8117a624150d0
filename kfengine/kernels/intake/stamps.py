"""Floating-point timestamps as integer nanoseconds."""

from kfengine.kernels.common.memory import from_bits, to_bits
from kfengine.kernels.jit import Indices, Vector, entry


@entry
def nanoseconds(value: float, scale: int) -> int:
    """The decimal that `value` stands for, at the finest power of ten that a double of its size resolves.

    `scale` is the nanoseconds in a unit. The result must fit in 64 bits.
    """
    size = abs(value)
    whole = int(size)
    spacing, resolution = (from_bits(to_bits(size) + 1) - size) * scale, 1
    while resolution < spacing:
        resolution *= 10
    if resolution <= scale:
        total = whole * scale + int((size - whole) * (scale // resolution) + 0.5) * resolution
    else:
        total = (whole * scale + resolution // 2) // resolution * resolution
    return total if value >= 0 else -total


@entry
def all_nanoseconds(values: Vector, scale: int, out: Indices) -> None:
    for i in range(len(values)):
        out[i] = nanoseconds(values[i], scale)
