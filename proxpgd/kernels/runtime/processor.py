"""The instructions that kernels may use, which ``NUMBA_CPU_FEATURES`` can misstate."""

from llvmlite import binding


def enabled(features: str) -> set[str]:
    """Return what a list such as ``"+avx2,-fma"`` turns on. The last mention of a name counts."""
    signs = {entry[1:]: entry[0] for entry in map(str.strip, features.split(",")) if entry}
    return {name for name, sign in signs.items() if sign == "+"}


def x86_features(triple: str, features: str) -> set[str]:
    """Return the features of an x86 target, and none for any other.

    LLVM ignores a feature of another architecture, but aborts Python at an instruction of one.
    """
    return enabled(features) if triple.startswith("x86_64") else set()


def require_support(features: str) -> None:
    """Raise RuntimeError if this processor lacks a feature that its architecture has."""
    present = binding.get_host_cpu_features()
    if missing := sorted(name for name in enabled(features) if not present.get(name, True)):
        raise RuntimeError(
            f"NUMBA_CPU_FEATURES asks for {', '.join(missing)}, which this processor lacks, so "
            "compiled code would crash; remove that from the variable"
        )
