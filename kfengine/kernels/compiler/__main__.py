"""The child process that compiles one family. `families.py` runs this file as a script, with these arguments:

    PACKAGE  the family
    LEVEL    one of `machine.LEVELS`
    VERSION  of the source that the parent runs
    ROOT     the folder of the family's top-level package
    FOLDERS  where other packages are installed

It saves the code in the cache if it can. Standard error gets its progress. Standard output gets a line of
symbols, and then the code. Only the standard library can be imported until `main` has set up the paths.
"""

import gc
import os
import sys
import threading
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

# The share of the time that goes before LLVM starts.
_FRONT = 0.7


def _report(progress: float) -> None:
    print(f"progress {progress:.3f}", file=sys.stderr, flush=True)


def _end_with_parent() -> None:
    """Standard input is a pipe that nothing is written to, so it ends only when the parent does."""
    os.read(0, 1)
    os._exit(1)


def _pin(name: str, folder: Path) -> None:
    """Have that package's modules imported from this folder, which is where the parent has them.

    Its `__init__.py` runs only if a name from it is used. The library's would take half a second.
    """
    spec = spec_from_file_location(name, folder / "__init__.py")
    assert spec is not None
    package = sys.modules[name] = module_from_spec(spec)

    def run_and_get(attribute: str) -> Any:
        assert spec.loader is not None
        del package.__getattr__
        spec.loader.exec_module(package)
        return getattr(package, attribute)

    if (folder / "__init__.py").exists():
        vars(package)["__getattr__"] = run_and_get


def _linked(sources: list[str]) -> tuple[Any, list[str]]:
    """One module, in which all but our own symbols may be inlined or dropped. Returns those too."""
    import llvmlite.binding as llvm

    from kfengine.kernels import machine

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
    import llvmlite.binding as llvm

    # Kernels that need vectors use lanes, and their loops are too short to gain from unrolling. Leaving both
    # out makes the code several times smaller and quicker to compile.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    builder = llvm.create_pass_builder(target, options)
    builder.getModulePassManager().run(module, builder)
    for function in module.functions:
        assert not function.name.startswith(("numba_", "NRT_")), f"A kernel needs Numba's {function.name}."


def _compile(package: str, level: str) -> bytes:
    from kfengine.kernels import machine
    from kfengine.kernels.compiler.numba_front import translate

    module, symbols = _linked(translate(package, lambda share: _report(_FRONT * share)))
    target = machine.target(level)
    _optimize(module, target)
    _report((1 + _FRONT) / 2)
    code: bytes = target.emit_object(module)
    return " ".join(symbols).encode() + b"\n" + code


def _build(package: str, level: str, version: str) -> bytes:
    """The turn is taken here and not in the parent, whose forks would inherit the lock."""
    from kfengine.kernels import cache

    name = f"{package.rpartition('.')[2]}.{level}"
    with cache.turn_to_compile(name):
        if (built := cache.read(name, version)) is None:
            built = _compile(package, level)
            if cache.version_of(Path(import_module(package).__path__[0])) != version:
                sys.exit("Their source has changed since this program started. Start it again.")
            cache.write(name, version, built)
    return built


def main(package: str, level: str, version: str, root: str, *folders: str) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.disable()
    # A stray `print` in a module of kernels must not end up in the code.
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.path += folders
    _pin(package.partition(".")[0], Path(root))
    _pin("kfengine", Path(__file__).parents[2])
    built = _build(package, level, version)
    os.close(1)
    os.close(2)
    output.write(built)
    output.flush()
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
