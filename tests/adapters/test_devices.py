"""Results stay on the devices of their inputs."""

import pytest

import proxpgd as pp
import proxpgd.torch
from tests.conftest import ROOT
from tests.test_installation import python

torch = pytest.importorskip("torch")
pytest.importorskip("jax")


def test_jax_on_several_devices():
    command = "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/adapters/several_devices.py"
    assert " passed" in python(
        *command, cwd=ROOT, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu"
    )


@pytest.mark.parametrize("requires_grad", [False, True])
def test_torch_follows_the_tensor_that_is_off_the_cpu(requires_grad):
    size = torch.ones((), device="meta", requires_grad=requires_grad)
    assert pp.L1Ball(size).project([3.0, 1.0]).is_meta
    assert pp.LinfNorm().prox(torch.ones(2, device="meta"), torch.tensor(0.5)).is_meta

    def lasso(b, weight):
        return pp.LeastSquares(None, b), pp.L1Norm(weight)

    x = proxpgd.torch.solve(lasso, torch.ones(2, requires_grad=requires_grad), size)
    assert (x.is_meta, x.shape) == (True, (2,))
