"""What kernels are written with: their decorators, and the types in their signatures.

No kernel allocates or raises, and none checks an index. The decorators only mark a function for the compiler.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from kfengine.kernels.families import family_of

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])


class Array(NamedTuple):
    """Annotates a contiguous array, where a kernel's signature or a struct's field must be exact."""

    dtype: np.dtype[Any]
    dimensions: int = 1


Vector = Annotated[Floats, Array(np.dtype(np.float64))]
Matrix = Annotated[Floats, Array(np.dtype(np.float64), 2)]
Stack = Annotated[Floats, Array(np.dtype(np.float64), 3)]
Indices = Annotated[Ints, Array(np.dtype(np.int64))]
Table = Annotated[Ints, Array(np.dtype(np.int64), 2)]
# From Python, `bytes` and `bytearray` will do as well.
Bytes = Annotated[Any, Array(np.dtype(np.uint8))]


@dataclass(frozen=True)
class Mark:
    """How to compile a function."""

    function: Callable[..., Any]
    inline: bool = False
    exported: bool = False
    entry: bool = False
    unlocks: bool = False
    primitive: bool = False


def _marked(function: Function, **how: bool) -> Function:
    cast(Any, function).mark = Mark(function, **how)
    return function


def kernel(function: Function) -> Function:
    """Only kernels of the same family may call it. The types of its arguments are inferred."""
    return _marked(function)


def inlined(function: Function) -> Function:
    """A `kernel` that is copied into each caller, because it is tiny or on every event's path."""
    return _marked(function, inline=True)


def exported(function: Function) -> Function:
    """Kernels of any family may call it, once its own is loaded. Its annotations must be exact."""
    return _marked(function, exported=True)


def primitive(function: Function) -> Function:
    """A stub for machine instructions that Python cannot spell. `compiler/primitives.py` has its body."""
    return _marked(function, primitive=True)


def _callable(function: Function, unlocks: bool) -> Function:
    family, name = family_of(function.__module__), function.__name__

    def load_and_call(*arguments: Any) -> Any:
        native = family.function(name)
        # From now on the partial calls machine code directly, wherever it has been imported to.
        call.__setstate__((native, (), None, vars(call)))
        return native(*arguments)

    call: Any = partial(load_and_call)
    call.mark = Mark(function, entry=True, unlocks=unlocks)
    return cast(Function, call)


def entry(function: Function) -> Function:
    """Python may call it, with positional arguments. Its annotations must be exact."""
    return _callable(function, unlocks=False)


def long_entry(function: Function) -> Function:
    """An `entry` that lets other threads run meanwhile. For a short one, that costs more than it gives."""
    return _callable(function, unlocks=True)
