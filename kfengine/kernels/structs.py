"""Named numbers and arrays in one block of memory, which Python and kernels both read by name.

A struct begins with a word of eight bytes for each number. An array has a word for where it starts, counted
from the struct's own start, and one for each dimension. It holds no address, so a copy of its bytes is whole.
"""

import ctypes
from math import prod
from struct import Struct as Packer
from typing import Annotated, Any, ClassVar, NamedTuple, Self, get_args

import numpy as np

from kfengine.kernels.jit import Array

WORD = 8
# An integer that no kernel changes, so that it may be kept in a register.
Fixed = Annotated[int, "fixed", int]


class Field(NamedTuple):
    """`kind` is int, float or an `Array`. It begins at byte `at`. No kernel sets a `fixed` one."""

    kind: Any
    at: int
    fixed: bool


def _number(field: Field) -> property:
    packer, at = Packer("<q" if field.kind is int else "<d"), field.at
    unpack, pack = packer.unpack_from, packer.pack_into
    return property(lambda self: unpack(self, at)[0], lambda self, value: pack(self, at, value))


def _array(field: Field) -> property:
    unpack, at, dtype = Packer(f"<{1 + field.kind.dimensions}q").unpack_from, field.at, field.kind.dtype

    def view(self: "Struct") -> Any:
        start, *shape = unpack(self, at)
        return np.ndarray(shape, dtype, self, start)

    return property(view)


class Struct(bytearray):
    """Subclasses annotate their fields, as `int`, `float`, `Fixed` or an exact array type."""

    __slots__ = ()
    fields: ClassVar[dict[str, Field]]
    header: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls.fields, cls.header = {}, 0
        for name, annotation in cls.__annotations__.items():
            kind = get_args(annotation)[-1] if get_args(annotation) else annotation
            is_array = isinstance(kind, Array)
            field = cls.fields[name] = Field(kind, cls.header, is_array or annotation == Fixed)
            setattr(cls, name, _array(field) if is_array else _number(field))
            cls.header += WORD * (1 + kind.dimensions if is_array else 1)

    @classmethod
    def plan(
        cls, shapes: dict[str, tuple[int, ...]], alignment: int = WORD, skip: int = 0
    ) -> tuple[Self, int]:
        """The header for those arrays, laid out in that order after `skip` bytes; and the whole length."""
        header, start = cls(cls.header), cls.header + skip
        for name, shape in shapes.items():
            header.place(name, start, shape)
            start += -(-prod(shape) * cls.fields[name].kind.dtype.itemsize // alignment) * alignment
        return header, start

    @classmethod
    def allocate(cls, shapes: dict[str, tuple[int, ...]], alignment: int = WORD) -> Self:
        """All zeros, with those arrays laid out in that order, each at a multiple of `alignment` bytes."""
        struct = cls(cls.plan(shapes, alignment, skip=alignment - WORD)[1])
        struct[: cls.header] = cls.plan(shapes, alignment, skip=-(struct.address + cls.header) % alignment)[0]
        return struct

    def fill(self, **numbers: float) -> None:
        for name, number in numbers.items():
            setattr(self, name, number)

    def place(self, name: str, start: int, shape: tuple[int, ...]) -> None:
        """Say where an array is. It may lie within another."""
        _WORDS[len(shape)].pack_into(self, self.fields[name].at, start, *shape)

    def start_of(self, name: str) -> int:
        return int(_WORDS[0].unpack_from(self, self.fields[name].at)[0])

    def length_of(self, name: str) -> int:
        """An array's first dimension."""
        return int(_WORDS[1].unpack_from(self, self.fields[name].at)[1])

    @property
    def address(self) -> int:
        return ctypes.addressof(ctypes.c_char.from_buffer(self))


_WORDS = [Packer(f"<{1 + dimensions}q") for dimensions in range(4)]
