"""Machine code on disk, in one file for each kernel, signature and processor.

Numba's own cache stamps only the file that defines a kernel, trusts what it reads, and needs a
writable folder even to read. Here a file's name holds a fingerprint of all the source that went
into it, and its contents a checksum. No index is kept, so processes cannot corrupt one.
"""

import hashlib
import os
import re
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from proxpgd._version import __version__
from proxpgd.kernels.runtime.functions import reached, references

_HERE = Path(__file__).resolve().parent
_KERNELS = _HERE.parent
# These shape the machine code of every kernel, without being called from it.
_TOOLCHAIN = (
    "cache",
    "compiler",
    "functions",
    "instructions",
    "linking",
    "packing",
    "processor",
    "scalars",
    "simd",
    "vectors",
)
_CHECKSUM_BYTES = hashlib.sha256().digest_size

# Why files could not be saved. To a kernel's caller that is no error.
unsaved: set[str] = set()


def folders() -> list[Path]:
    """Return where kernels are looked for. They are saved in the first that can be written."""
    # Installations that share a folder must not prune each other's files.
    own = f"proxpgd-{_digest(str(_KERNELS))}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own)]
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    user = Path(os.environ.get(variable) or os.path.expanduser("~/.cache"))
    return [_KERNELS / "__pycache__", *([user / own] if user.is_absolute() else [])]


class Entries:
    """The files of one kernel."""

    def __init__(self, function: Any) -> None:
        # Kernels from one factory differ only in what they close over.
        closure = [_describe(cell.cell_contents) for cell in function.__closure__ or ()]
        # The fingerprint depends on these versions, whose files must not prune each other.
        versions = sys.version, np.__version__
        identity = _digest(function.__module__, function.__qualname__, *closure, *versions)
        self.name = re.sub(r"\W", "_", function.__qualname__)[-40:] + "_" + identity
        self._prefix = f"{self.name}.{_fingerprint(function)}."

    def exist(self) -> bool:
        """Say whether the kernel has been saved, for any signature."""
        return any(name.startswith(self._prefix) for at in folders() for name in _listing(at))

    def load(self, key: str) -> bytes | None:
        """Return what was saved under a key, unless it is missing or damaged."""
        for folder in folders():
            with suppress(OSError):
                data = (folder / self._file(key)).read_bytes()
                if hashlib.sha256(data[_CHECKSUM_BYTES:]).digest() == data[:_CHECKSUM_BYTES]:
                    return data[_CHECKSUM_BYTES:]
        return None

    def save(self, key: str, data: bytes) -> None:
        """Save a file if any folder takes it, and delete those made from other source."""
        reasons = []
        for folder in folders():
            partial = folder / f"{uuid.uuid4().hex}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(data).digest() + data)
                partial.replace(folder / self._file(key))
            except OSError as error:
                reasons.append(f"{folder}: {error.strerror}")
                _delete(partial)
                continue
            for name in _listing(folder):
                if name.startswith(self.name + ".") and not name.startswith(self._prefix):
                    _delete(folder / name)
            return
        unsaved.update(reasons)

    def _file(self, key: str) -> str:
        return f"{self._prefix}{_digest(key)}.kernel"


def _listing(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _delete(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:16]


def _fingerprint(function: Any) -> str:
    """Hash the code and the constants that a kernel reaches, and the files that hold them.

    The code is read from memory, as the files may have been upgraded since they were imported.
    """
    parts = [_TOOLCHAIN_STAMP]
    for body in function, *reached(function).values():
        parts += _describe(body.__code__), _file_stamp(body.__code__.co_filename)
        parts += map(_describe, references(body))
    return _digest(*parts)


def _describe(value: Any) -> str:
    """Return text that is the same in every process, and differs if a constant's value does."""
    if isinstance(value, CodeType):
        return _describe((value.co_code, value.co_names, value.co_consts))
    if isinstance(value, tuple):
        return f"({','.join(map(_describe, value))})"
    if isinstance(value, np.ndarray):
        return _describe((value.dtype, value.shape, value.tobytes()))
    if isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | None):
        return repr(value)
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}.{named.__qualname__}{getattr(value, 'parameters', '')}"


@cache
def _file_stamp(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # There is no source, as in a frozen program, so the release stands for it.
        return __version__


_TOOLCHAIN_STAMP = _digest(*(_file_stamp(str(_HERE / f"{name}.py")) for name in _TOOLCHAIN))
