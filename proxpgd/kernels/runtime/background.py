"""The process that compiles kernels into the cache while their caller goes on without them.

This file is also that process's script. It imports only the standard library until it holds the
lock, so a process that finds another at work ends within milliseconds.
"""

import importlib
import os
import subprocess
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import IO

# The compiling process locks this file in the cache, and writes its id and any error there.
LOG = "compiler.log"

if sys.platform == "win32":
    import msvcrt

    _NO_WINDOW, _IDLE = subprocess.CREATE_NO_WINDOW, subprocess.IDLE_PRIORITY_CLASS

    def _lock(file: IO[str]) -> None:
        file.seek(2**30)  # A locked byte cannot be read, so it lies beyond the text.
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    _NO_WINDOW = _IDLE = 0

    def _lock(file: IO[str]) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def is_running(log: Path) -> bool:
    """Say whether a process holds the lock. The system releases it however that process ends."""
    with log.open("a") as file:
        return not _acquire(file)


def start(kernels: list[str], folders: list[Path]) -> bool:
    """Start to compile some kernels, each named ``module:name``, and return whether that was done.

    Nothing starts if a process is at work already, or if none of the folders can be written.
    """
    # In a frozen or embedded program the executable is the application, which must not run twice.
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith(
        "py"
    ):
        return False
    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if is_running(log := folder.absolute() / LOG):
                return False
            # The launcher ends at once, so the caller is left with no child to wait for. Neither
            # process keeps the caller's pipes or its working directory open.
            subprocess.run(
                [sys.executable, "-I", "-S", __file__, "launch", str(log), *kernels],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd=log.anchor,
                env=_environment(),
                creationflags=_NO_WINDOW,
            )
            return True
    return False


def _environment() -> dict[str, str]:
    """Return the variables with which another process finds the same source and the same cache."""
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    variables = os.environ | {"PYTHONPATH": path, "PYTHONOPTIMIZE": str(sys.flags.optimize)}
    if chosen := variables.get("NUMBA_CACHE_DIR"):
        variables["NUMBA_CACHE_DIR"] = os.path.abspath(chosen)
    return variables


def _acquire(file: IO[str]) -> bool:
    try:
        _lock(file)
    except OSError:
        return False
    return True


def _launch(*arguments: str) -> None:
    # In a process group of its own, the compiler outlives a Ctrl-C that ends the caller.
    command = [sys.executable, "-P", __file__, "compile", *arguments]
    subprocess.Popen(command, process_group=0, creationflags=_NO_WINDOW | _IDLE)


def _compile(log: str, *kernels: str) -> None:
    with open(log, "a", encoding="utf-8") as file:
        if not _acquire(file):
            return
        file.truncate(0)
        print(os.getpid(), file=file, flush=True)
        if sys.platform != "win32":
            os.nice(19)
        for kernel in kernels:
            module, name = kernel.split(":")
            try:
                getattr(importlib.import_module(module), name).compile()
            except Exception:
                traceback.print_exc(file=file)


if __name__ == "__main__":
    (_launch if sys.argv[1] == "launch" else _compile)(*sys.argv[2:])
