"""The command ``python -m proxpgd compile``, which fills the cache of compiled kernels."""

import argparse
import sys
from time import perf_counter

from proxpgd._workload import workload
from proxpgd.kernels.runtime import cache, compiler, jit


def _main() -> None:
    calls = workload()
    parser = argparse.ArgumentParser(prog="python -m proxpgd")
    purpose = "compile the kernels now, so that no later process waits for them"
    commands = parser.add_subparsers(required=True, dest="command")
    command = commands.add_parser("compile", help=purpose, description=purpose)
    command.add_argument(
        "names", nargs="*", help="operators, such as L1Ball, or minimize; all by default"
    )
    names = parser.parse_args().names or list(calls)
    if unknown := [name for name in names if name not in calls]:
        command.error(f"nothing to compile for {unknown[0]}; choose from {', '.join(calls)}")
    if compiler.is_disabled():
        sys.exit("nothing can be compiled while NUMBA_DISABLE_JIT is set")
    with jit.compiling("always"):
        for name in names:
            start = perf_counter()
            calls[name]()
            print(f"{name:<30}{perf_counter() - start:5.1f} s", flush=True)
            if cache.unsaved:
                reasons = "; ".join(sorted(cache.unsaved))
                sys.exit(
                    f"cannot save kernels ({reasons}). Set NUMBA_CACHE_DIR to a writable folder"
                )
    print(f"The kernels are cached in {' or '.join(map(str, cache.folders()))}")


if __name__ == "__main__":
    _main()
