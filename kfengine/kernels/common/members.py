"""A number for each member of a bank of filters, as one value. Arithmetic works on all members at once."""

from typing import Protocol

from kfengine.kernels.jit import Floats, primitive

MEMBERS = 16


class Each(Protocol):
    """The other operand may be a plain number, which then stands for every member."""

    def __add__(self, other: "Each | float") -> "Each": ...
    def __radd__(self, other: float) -> "Each": ...
    def __sub__(self, other: "Each | float") -> "Each": ...
    def __rsub__(self, other: float) -> "Each": ...
    def __mul__(self, other: "Each | float") -> "Each": ...
    def __rmul__(self, other: float) -> "Each": ...
    def __truediv__(self, other: "Each | float") -> "Each": ...
    def __rtruediv__(self, other: float) -> "Each": ...


@primitive
def row_of(rows: Floats, row: int) -> Each:
    """The array is taken as flat rows of `MEMBERS`."""


@primitive
def set_row(rows: Floats, row: int, values: Each) -> None: ...


@primitive
def each(value: float) -> Each: ...


@primitive
def summed(values: Each) -> float: ...


@primitive
def roots(values: Each) -> Each: ...


@primitive
def lesser(a: Each, b: Each) -> Each:
    """b where either is NaN. So it is for `greater`."""


@primitive
def greater(a: Each, b: Each) -> Each: ...
