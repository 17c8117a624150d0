"""Machine code on disk: a file for each family, level of processor, and version of the source."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_SUFFIX, _DIGEST_BYTES = ".kernels", 32
# Installations may share a folder, so a few versions of each family are kept.
_VERSIONS = 4


def _folders() -> list[Path]:
    """In order of preference. All are read, and the first that can be is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        first = Path(chosen)
        if not first.exists() or os.access(first, os.W_OK):
            return [first]
    else:
        first = Path(__file__).parent / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return [first, home / "kfengine"] if home.is_absolute() else [first]


def read(name: str, version: str) -> bytes | None:
    """None unless there is a file that passes its checksum."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / f"{name}.{version}{_SUFFIX}").read_bytes()
            if hashlib.sha256(data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
                return data[_DIGEST_BYTES:]
    return None


def write(name: str, version: str, data: bytes) -> bool:
    """False if no folder takes it, which only costs the next start its time."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as drafts:
                draft = Path(drafts, name)
                draft.write_bytes(hashlib.sha256(data).digest() + data)
                draft.replace(folder / f"{name}.{version}{_SUFFIX}")
            with suppress(OSError):
                for old in sorted(folder.glob(f"{name}.*{_SUFFIX}"), key=os.path.getmtime)[:-_VERSIONS]:
                    old.unlink()
            return True
    return False


@contextmanager
def turn_to_compile(name: str) -> Iterator[None]:
    """Wait for any other process that is compiling this, so that the work is done once."""
    from filelock import FileLock

    with ExitStack() as held:
        for folder in _folders():
            with suppress(OSError, NotImplementedError):
                held.enter_context(FileLock(folder / f"{name}.lock", timeout=300))
                break
        yield
