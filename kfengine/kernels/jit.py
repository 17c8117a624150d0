"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()
_ENTRY: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_KERNEL = _ENTRY | {"_nrt": False}
_INNER = _KERNEL | {"no_cpython_wrapper": True}


class _Cache(FunctionCache):
    """Numba stamps a cache with one file, and so would miss edits to the kernels that it calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)  # type: ignore[no-untyped-call, unused-ignore]
        self._cache_file._source_stamp = _DIGEST

    def saved(self) -> dict[Any, Any]:
        """What the index lists. One that is damaged, or names types of another release, is emptied."""
        index: Any = self._cache_file
        try:
            return dict(index._load_index())
        except Exception:  # Unpickling can raise anything.
            with suppress(OSError):
                index.flush()
            return {}

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if not self.saved():
            return None
        # Numba would first import all of its compiler, which is half of a warm start and runs nothing.
        rtsys.initialize(target_context)  # type: ignore[no-untyped-call, unused-ignore]
        return self._load_overload(sig, target_context)  # type: ignore[no-untyped-call, unused-ignore]

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk only costs the next start its time.
            super().save_overload(sig, data)  # type: ignore[no-untyped-call, unused-ignore]


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, which spares it all reference counting."""
    return cast(Function, numba.njit(**_KERNEL)(function))


def inner(function: Function) -> Function:
    """A `kernel` that only other kernels may call. Without a way in from Python it compiles far sooner."""
    return cast(Function, numba.njit(**_INNER)(function))


def inlined(function: Function) -> Function:
    """An `inner` kernel on every event's path, where passing its tuples of arrays would cost much."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and cache it where a folder is writable."""
    compiled: Any = numba.njit(**_ENTRY)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def is_cached(function: Callable[..., Any]) -> bool:
    """Whether an `entry` can be loaded on this processor without compiling."""
    compiled: Any = function
    if not isinstance(compiled._cache, _Cache):
        return bool(compiled.signatures)
    target = compiled.targetctx.codegen().magic_tuple()
    return any(key[1] == target for key in compiled._cache.saved())


def bind(function: Function, *arguments: Any) -> Function:
    """An `entry` compiled for arguments like these, without a costly look at each call's types.

    Later arrays must have the same type and dimensions, since nothing checks them.
    """
    compiled: Any = function
    return cast(Function, compiled.compile(tuple(compiled.typeof_pyval(argument) for argument in arguments)))
