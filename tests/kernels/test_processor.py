"""Kernels use only the instructions of the processor that they are compiled for."""

import numba
import numpy as np
import pytest
from llvmlite import binding
from numba.core.registry import cpu_target

from proxpgd.kernels.runtime import jit, processor, simd


@pytest.mark.parametrize(
    ("triple", "listed", "expected"),
    [
        ("x86_64-unknown-linux-gnu", "+avx2,-avx512f", {"avx2"}),
        ("x86_64-pc-windows-msvc", "+avx512fp16,+avx2,-avx2", {"avx512fp16"}),
        ("x86_64-apple-darwin", "", set()),
        ("aarch64-unknown-linux-gnu", "+avx2", set()),
        ("arm64-apple-darwin", "+avx512f", set()),
    ],
)
def test_x86_features_need_an_x86_target(triple, listed, expected):
    assert processor.x86_features(triple, listed) == expected


def test_no_x86_instruction_is_emitted_for_arm(monkeypatch, tmp_path):
    arm = "aarch64-unknown-linux-gnu", "generic", "+avx2,+avx512f"
    monkeypatch.setattr(cpu_target.target_context.codegen(), "magic_tuple", lambda: arm)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    @jit.kernel
    def positives(v, out):
        entries = simd.load(simd.address(v, 0), 0, v.size, 0.0)
        simd.pack(simd.address(out, 0), 0, out.size, entries > simd.splat(0.0), entries)

    with jit.compiling("always"):
        positives(np.arange(8.0) % 3 - 1, out := np.zeros(8))
    assert out[:2].tolist() == [1, 1]
    (code,) = positives.dispatcher.inspect_llvm().values()
    assert "llvm.x86.avx" not in code


def test_a_feature_that_the_processor_lacks_is_refused(monkeypatch):
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: {"avx2": False, "sse2": True})
    monkeypatch.setattr(numba.config, "CPU_FEATURES", "+sse2,+avx2,+neon")
    with jit.compiling("always"), pytest.raises(RuntimeError, match="asks for avx2, which"):
        jit.kernel(lambda: 1)()
