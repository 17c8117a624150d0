"""`python -m kfengine.kernels.compiler PACKAGE LEVEL` writes a line of symbols, and then the machine code."""

import gc
import os
import sys
import threading
from typing import Any

import llvmlite.binding as llvm

from kfengine.kernels import machine

# The share of the time that goes before LLVM starts.
_FRONT = 0.7


def _report(progress: float) -> None:
    print("progress", progress, file=sys.stderr, flush=True)


def _end_with_parent() -> None:
    """Standard input is a pipe that nothing is written to, so it ends only when the parent does."""
    os.read(0, 1)
    os._exit(1)


def _linked(sources: list[str]) -> tuple[Any, list[str]]:
    """One module, in which all but our own symbols may be inlined or dropped. Returns those too."""
    module, symbols = llvm.parse_assembly(sources[0]), []
    for source in sources[1:]:
        module.link_in(llvm.parse_assembly(source))
    for value in [*module.functions, *module.global_variables]:
        if value.name.startswith((machine.ENTRY, machine.EXPORT, machine.IMPORT)):
            symbols.append(value.name)
        elif not value.is_declaration:
            value.linkage = "internal"
    return module, symbols


def _optimize(module: Any, target: Any) -> None:
    # Kernels that need vectors use lanes, and their loops are too short to gain from unrolling. Leaving both
    # out makes the code several times smaller and quicker to compile.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    builder = llvm.create_pass_builder(target, options)
    builder.getModulePassManager().run(module, builder)
    for function in module.functions:
        assert not function.name.startswith(("numba_", "NRT_")), f"A kernel needs Numba's {function.name}."


def main(package: str, level: str) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.disable()
    from kfengine.kernels.compiler.numba_front import translate

    module, symbols = _linked(translate(package, lambda share: _report(_FRONT * share)))
    target = machine.target(level)
    _optimize(module, target)
    _report((1 + _FRONT) / 2)
    code = target.emit_object(module)
    _report(1)
    os.close(2)
    sys.stdout.buffer.write(" ".join(symbols).encode() + b"\n" + code)
    sys.stdout.buffer.flush()
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
