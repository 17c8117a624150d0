"""Families of kernels: loading each from the cache, or else waiting while a child process compiles it."""

import atexit
import hashlib
import os
import platform
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextvars import ContextVar
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import llvmlite

from kfengine.kernels import cache as files
from kfengine.kernels import machine
from kfengine.kernels.notice import Notice

_HERE = Path(__file__).parent
# Whether this thread or task waits for a compilation. If not, it gets a `CompilingError`.
MAY_WAIT = ContextVar("may_wait", default=True)
_lock = threading.RLock()
_children: set[subprocess.Popen[bytes]] = set()


class CompilingError(Exception):
    """A family is not loaded yet. `done` says when to try again."""

    def __init__(self, done: Future[None]) -> None:
        super().__init__("The kernels are still compiling.")
        self.done = done


def _digest(paths: Iterable[Path]) -> bytes:
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sorted(paths))).digest()


@cache
def _shared_digest() -> bytes:
    """Of all that goes into every family's code."""
    sources = [*_HERE.glob("common/*.py"), *_HERE.glob("compiler/*.py")]
    sources += [_HERE / name for name in ("jit.py", "structs.py", "machine.py")]
    return _digest(sources) + f"{sys.platform} {platform.machine()} {llvmlite.__version__}".encode()


class Family:
    """The kernels of one package. `progress` runs from 0 to 1 while they compile."""

    def __init__(self, package: str) -> None:
        self.package, self.name = package, package.rpartition(".")[2]
        self.loaded: machine.Loaded | None = None
        self.progress = 0.0
        self._done: Future[None] | None = None

    @cached_property
    def _version(self) -> str:
        own = _digest(Path(import_module(self.package).__path__[0]).glob("*.py"))
        return hashlib.sha256(_shared_digest() + own).hexdigest()[:20]

    def function(self, name: str) -> Callable[..., Any]:
        require([self])
        assert self.loaded is not None
        return self.loaded.function(name)

    def load_cached(self) -> bool:
        """Whether it is loaded now, without compiling."""
        with _lock:
            if self.loaded is None and (built := files.read(f"{self.name}.{machine.level()}", self._version)):
                self._load(built)
            return self.loaded is not None

    def _load(self, built: bytes) -> None:
        symbols, _, code = built.partition(b"\n")
        with _lock:
            if self.loaded is not None:
                return
            loaded = machine.Loaded(code, symbols.decode().split())
            for other in _families.values():
                if other.loaded is not None:
                    loaded.link(other.loaded)
                    other.loaded.link(loaded)
            self.loaded = loaded

    def start(self) -> Future[None]:
        """Compile and load it in the background, unless that has begun. A failure is tried again."""
        with _lock:
            if self._done is None or (self._done.done() and self.loaded is None):
                self._done = Future()
                self._done.set_running_or_notify_cancel()
                threading.Thread(target=self._finish, args=[self._done], daemon=True).start()
            return self._done

    def _finish(self, done: Future[None]) -> None:
        try:
            self._load(self.build(machine.level()))
        except Exception as error:
            done.set_exception(error)
        else:
            done.set_result(None)

    def build(self, level: str) -> bytes:
        """Its symbols and code for that level of processor, which are in the cache afterwards."""
        name = f"{self.name}.{level}"
        with files.turn_to_compile(name):
            if (built := files.read(name, self._version)) is None:
                built = self._compile(level)
                files.write(name, self._version, built)
        return built

    def _compile(self, level: str) -> bytes:
        """A child holds no lock of this interpreter, can be ended at once, and takes its memory with it."""
        command = [sys.executable, "-P", "-m", f"{__package__}.compiler", self.package, level]
        environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
        environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        pipe, said = subprocess.PIPE, []
        with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, stderr=pipe) as child:
            assert child.stdout is not None and child.stderr is not None
            _children.add(child)
            try:
                # The child closes its standard error before it writes the code.
                for line in child.stderr:
                    if line.startswith(b"progress "):
                        self.progress = float(line.split()[1])
                    else:
                        said.append(line.decode(errors="replace"))
                built = child.stdout.read()
                child.wait()
            finally:
                _children.discard(child)
        if child.returncode or not built:
            raise RuntimeError(
                f"Compiling the {self.name} kernels ended with status {child.returncode}.\n{''.join(said)}"
            )
        return built


_families: dict[str, Family] = {}


def family_of(module: str) -> Family:
    """The family that a module of kernels belongs to."""
    package = module.rpartition(".")[0]
    with _lock:
        return _families.setdefault(package, Family(package))


LINEAR, INTAKE, EXPRESSIONS, INTEGRATED, SMOOTHING = ALL = [
    family_of(f"{__package__}.{name}.") for name in ("linear", "intake", "expressions", "integrated", "smoothing")
]
# Every filter needs these.
BASIC = [LINEAR, INTAKE]


def missing(families: Iterable[Family]) -> list[Family]:
    """Load those that are cached, and return the others."""
    return [family for family in families if family.loaded is None and not family.load_cached()]


def require(families: Iterable[Family]) -> None:
    """Load them. Those that must be compiled first are compiled side by side, with a notice."""
    if not (absent := missing(families)):
        return
    absent += [family for family in missing(BASIC) if family not in absent]
    futures = [family.start() for family in absent]
    if not MAY_WAIT.get():
        raise CompilingError(futures[0])
    with Notice([family.name for family in absent]) as notice:
        while wait(futures, timeout=0.2).not_done:
            notice.show(sum(family.progress for family in absent) / len(absent))
    for future in futures:
        future.result()


@atexit.register
def stop_compiling() -> None:
    for child in list(_children):
        child.kill()


def _forget_parent() -> None:
    """A fork has neither its parent's threads nor its children."""
    global _lock
    _lock = threading.RLock()
    _children.clear()
    for family in _families.values():
        family._done = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)
