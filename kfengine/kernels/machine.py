"""The processor that kernels are compiled for, and loading their machine code into this process."""

import ctypes
import os
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite.binding as llvm

# Code is compiled for a level of the instruction set, not for one processor, so it runs on others too.
# Each level of x86-64 needs these features, and those of the levels before it.
_X86_LEVELS = {
    "x86-64": "",
    "x86-64-v3": "cx16 sahf popcnt sse3 ssse3 sse4.1 sse4.2 avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512f avx512bw avx512cd avx512dq avx512vl",
}
LEVELS = list(_X86_LEVELS) if platform.machine().lower() in ("x86_64", "amd64") else ["generic"]
# The prefixes of the symbols that a family's code defines.
ENTRY, EXPORT, IMPORT = "entry.", "export.", "import."
_FAST_CALL = 0x80


@cache
def level() -> str:
    """The best that this processor runs. NUMBA_CPU_NAME may cap it. An unknown name means the lowest."""
    features = {}
    # LLVM cannot tell them on every system.
    with suppress(RuntimeError):
        features = llvm.get_host_cpu_features()
    usable = LEVELS[:1]
    for name in LEVELS[1:]:
        if not all(features.get(feature) for feature in _X86_LEVELS[name].split()):
            break
        usable.append(name)
    wanted = os.environ.get("NUMBA_CPU_NAME") or usable[-1]
    if wanted not in LEVELS:
        return usable[0]
    return wanted if wanted in usable else usable[-1]


def target(name: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    native = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if native.name.startswith("x86") else "default"
    return native.create_target_machine(name, opt=3, reloc=relocation, jit=True)


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


_new_function = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


class Loaded:
    """A family's machine code, in memory until the process ends."""

    def __init__(self, code: bytes, symbols: list[str]) -> None:
        machine = target(level())
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        self.addresses: dict[str, int] = {name: engine.get_global_value_address(name) for name in symbols}
        # A thread may still be in a kernel while the interpreter shuts down, so the code is never freed.
        engine.detach()

    def function(self, name: str) -> Callable[..., Any]:
        method = _Method(name.encode(), self.addresses[ENTRY + name], _FAST_CALL, None)
        function: Callable[..., Any] = _new_function(ctypes.addressof(method), method, None)
        return function

    def link(self, other: "Loaded") -> None:
        """Let this code call what the other exports."""
        for symbol, slot in self.addresses.items():
            if symbol.startswith(IMPORT) and (source := other.addresses.get(EXPORT + symbol[len(IMPORT) :])):
                ctypes.c_void_p.from_address(slot).value = ctypes.c_void_p.from_address(source).value
