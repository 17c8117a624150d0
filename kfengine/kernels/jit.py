"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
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


class _Unbuilt(JITCodeLibrary):
    """Code that is only ever linked into its callers.

    Numba would optimize it and generate machine code again at each level of calls, which triples the wait.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InnerCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        compiler: Any = super()
        state: Any = self.state
        state.flags.no_compile, state.library = (
            True,
            cast(Any, _Unbuilt)(state.targetctx.codegen(), function.__name__),
        )
        result = compiler.compile_extra(function)
        # Callers find the code by its entry point, for which any distinct built-in will do.
        key = bytearray().copy
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


def _inner(function: Function, **options: Any) -> Function:
    compiled: Any = numba.njit(pipeline_class=_InnerCompiler, **_INNER, **options)(function)
    # Otherwise each constant argument would have it compiled once more.
    template, plain = compiled.get_call_template, cast(Any, types.unliteral)
    compiled.get_call_template = lambda arguments, keywords: template([*map(plain, arguments)], keywords)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, which spares it all reference counting."""
    return cast(Function, numba.njit(**_KERNEL)(function))


def inner(function: Function) -> Function:
    """A `kernel` that only other kernels may call. Without a way in from Python it compiles far sooner."""
    return _inner(function)


def inlined(function: Function) -> Function:
    """An `inner` kernel on every event's path, or one that returns lanes."""
    return _inner(function, forceinline=True)


def brief(function: Function) -> Function:
    """An `entry` that keeps the interpreter's lock, since winning that back may take longer than it runs."""
    return entry(function, nogil=False)


def entry(function: Function, nogil: bool = True) -> Function:
    """Compile a function that Python calls, and cache it where a folder is writable."""
    compiled: Any = numba.njit(**_ENTRY | {"nogil": nogil})(function)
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
