"""Machine code on disk: a file for each family, level of processor, and version of the source."""

import hashlib
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import llvmlite

_KERNELS = Path(__file__).parent
_SUFFIX, _DIGEST_BYTES = ".kernels", 32
# Installations may share a folder, so a few versions of each family are kept.
_VERSIONS = 4
# An import from one of the library's folders of kernels: the folder, and the names.
_IMPORT = re.compile(rb"^from kfengine\.kernels\.(\w+)[\w.]* import (\([^)]*\)|.*)", re.MULTILINE)
# The signature of an exported kernel, and its name.
_EXPORT = re.compile(rb"^@exported\s+(def (\w+)\([^)]*\)[^:]*:)", re.MULTILINE)


def _source(folder: Path) -> bytes:
    return b"\n".join(path.read_bytes() for path in sorted(folder.glob("[!.]*.py")))


def _borrowed(folder: Path, source: bytes) -> Iterator[bytes]:
    """What a family's code depends on in other families.

    Of an exported kernel, that is only the signature. A constant or a struct is compiled in, so importing
    one makes all of its family's source count.
    """
    imported: dict[Path, list[bytes]] = {}
    for name, names in _IMPORT.findall(source):
        other = _KERNELS / name.decode()
        if other != folder and name != b"common" and other.is_dir():
            imported.setdefault(other, []).extend(re.findall(rb"\w+", names))
    for other, names in imported.items():
        theirs = _source(other)
        signatures = {name: signature for signature, name in _EXPORT.findall(theirs)}
        yield from (signatures.get(name, theirs) for name in names)


def version_of(folder: Path) -> str:
    """A digest of all that goes into the code of the family in that folder, as it is on disk now."""
    own = _source(folder)
    parts = [own, *_borrowed(folder, own), _source(_KERNELS / "common"), _source(_KERNELS / "compiler")]
    parts += [(_KERNELS / name).read_bytes() for name in ("jit.py", "structs.py", "machine.py")]
    parts.append(f"{sys.platform} {platform.machine()} {llvmlite.__version__}".encode())
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:20]


def _is_writable(folder: Path) -> bool:
    """Or, if it does not exist, whether it can be made."""
    nearest = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _folders() -> list[Path]:
    """In order of preference. All are read, and the first that can be is written."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    first = Path(chosen) if chosen else _KERNELS / "__pycache__"
    if chosen and _is_writable(first):
        return [first]
    # For a user who has no home, the tilde stays.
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
        path = folder / f"{name}.{version}{_SUFFIX}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as drafts:
                draft = Path(drafts, name)
                draft.write_bytes(hashlib.sha256(data).digest() + data)
                draft.replace(path)
            with suppress(OSError):
                others = set(folder.glob(f"{name}.*{_SUFFIX}")) - {path}
                for old in sorted(others, key=os.path.getmtime, reverse=True)[_VERSIONS - 1 :]:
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
