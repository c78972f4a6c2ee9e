"""Exported programs: at any size of the batch, and in another process."""

import numpy as np
import pytest

import proxpgd as pp
import proxpgd.torch
from proxpgd.operators.layers import graph_names
from tests.adapters.test_arrays import CENTER, OPERATORS, ROWS, close, double_precision  # noqa: F401
from tests.conftest import ROOT
from tests.test_installation import python

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")

MORE_ROWS = np.vstack([ROWS, CENTER, 1e17 * np.ones(6)])
FORMULAS = [*OPERATORS, pp.Hyperplane(np.ones(6), 1), pp.Along(pp.L2Norm(), 0)]


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, v):
        return self.function(v)


class Learning(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.radius = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
        self.register_buffer("weight", torch.tensor(0.1, dtype=torch.float64))
        self.ball = pp.L1Ball(self.radius)

    def forward(self, v):
        return pp.L1Norm(self.weight).prox(self.ball.project(v, -1))


def exported(module, least=None, **options):
    sizes = ({0: torch.export.Dim("batch", min=least)},)
    return torch.export.export(module, (torch.tensor(ROWS),), dynamic_shapes=sizes, **options)


def denoising(b):
    return pp.LeastSquares(None, b), pp.Composed(pp.L1Norm(0.5), np.eye(6)[::-1])


def test_every_formula_takes_any_batch_in_jax():
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 6"), float)
    layers = jax.jit(lambda v: [g.prox(v, 0.7, -1) for g in FORMULAS])
    found = jax.export.export(layers)(symbolic).call(MORE_ROWS)
    close(found, jax.jit(lambda v: [g._run_tensor(v, 0.7, -1) for g in FORMULAS])(MORE_ROWS))
    close(found[-2][-1], 1 / 6)


def test_a_gradient_and_a_vmap_take_any_batch_in_jax():
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 6"), float)
    for layer in jax.vmap(pp.Simplex().project), lambda v: pp.L2Ball().project(v.T, 0).T:
        gradient = jax.jit(jax.grad(lambda v, layer=layer: (layer(v) ** 2 @ CENTER).sum()))
        program = jax.export.export(gradient)(symbolic)
        for v in ROWS[:1], MORE_ROWS[:4]:
            close(program.call(v), gradient(v))


def test_a_sorting_formula_takes_points_of_any_length():
    g, v = pp.Simplex(), MORE_ROWS[:4]
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("length, 6"), float)
    close(jax.export.export(jax.jit(lambda v: g.project(v, 0)))(symbolic).call(v), g.project(v, 0))
    # PyTorch wants two or more entries in every tensor, and so among the gaps between entries.
    program = exported(Calling(lambda v: g.project(v, 0)), least=3)
    close(program.module()(torch.tensor(v)), g.project(v, 0))


def test_jax_refuses_to_export_what_needs_python():
    with pytest.raises(NotImplementedError, match="callback"):
        jax.export.export(jax.jit(pp.TotalVariation1D().prox))(CENTER)


def test_every_formula_takes_any_batch_in_torch():
    program = exported(Calling(lambda v: [g.prox(v, 0.7, -1) for g in FORMULAS]))
    assert "proxpgd" not in str([node.target for node in program.graph.nodes])
    for v in ROWS[:1], MORE_ROWS:
        found = program.module()(torch.tensor(v))
        close(found, [g._run_tensor(torch.tensor(v), 0.7, -1) for g in FORMULAS])
    close(found[-2][-1], 1 / 6)


@pytest.mark.parametrize(
    "layer",
    [
        lambda v: pp.TotalVariation1D(0.3).prox(v, axis=-1),
        lambda v: pp.NuclearNorm().prox(v.reshape(-1, 2, 3)),
        lambda v: pp.L1Ball(v[:, :1] ** 2).project(v, 1),
        lambda v: proxpgd.torch.solve(lambda: (pp.LeastSquares(None, v), pp.L1Norm()), x0=v),
        lambda v: proxpgd.torch.solve(denoising, v.T, x0=v.T),
        lambda v: torch.vmap(lambda b: proxpgd.torch.solve(denoising, b))(v),
        lambda v: torch.vmap(pp.LinfNorm().prox)(v),
    ],
)
def test_kernels_take_any_batch_in_torch(layer):
    v = torch.tensor(MORE_ROWS[:4], requires_grad=True)
    found, expected = exported(Calling(layer)).module()(v), layer(v)
    close(found.detach(), expected.detach())
    close(*(torch.autograd.grad((x**2).sum(), v)[0] for x in (found, expected)))


LOAD = """
import sys, torch, proxpgd as pp, proxpgd.torch

class Other(torch.nn.Module):
    def forward(self, v):
        return pp.LinfNorm(9.0).prox(v)

v = torch.load(sys.argv[1])
torch.export.export(Other(), (v,))
torch.save([torch.export.load(path).module()(v).detach() for path in sys.argv[2:]], sys.argv[1])
"""


@pytest.mark.filterwarnings("ignore::FutureWarning")  # PyTorch warns of its own pytrees.
def test_a_saved_program_runs_the_same_operator_in_another_process(tmp_path):
    variation, plane = pp.TotalVariation1D(0.3), pp.Hyperplane(np.ones(6), 1)
    modules = [
        (Calling(lambda v: variation.prox(v, axis=-1)), False),
        (Calling(lambda v: plane.project(variation.prox(v, axis=-1), -1)), True),
        (Calling(lambda v: proxpgd.torch.solve(denoising, v.T, x0=v.T)), False),
        (Learning(), False),
    ]
    v, paths = torch.tensor(MORE_ROWS[:4]), [tmp_path / f"{i}.pt2" for i in range(len(modules))]
    for (module, strict), path in zip(modules, paths, strict=True):
        torch.export.save(exported(module, strict=strict), path)
    torch.save(v, data := tmp_path / "data.pt")
    python("-c", LOAD, data, *paths, cwd=ROOT)
    for found, (module, _) in zip(torch.load(data), modules, strict=True):
        close(found, module(v).detach())


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_keeps_its_parameters(strict):
    ball = Learning()
    if strict:  # An operator that is built inside would break the graph.
        ball.forward = lambda v: ball.ball.project(v, -1)
    program, v = exported(ball, strict=strict).module(), torch.tensor(ROWS)
    state = {name: 2 * x for name, x in program.state_dict().items()}
    for module in program, ball:
        module.load_state_dict(state, strict=False, assign=True)
    assert ball.radius == 2
    close(program(v).detach(), ball(v).detach())


def test_what_cannot_be_stored_is_not_exported():
    class Local(pp.LinfNorm):
        pass

    with pytest.raises(TypeError, match="cannot be pickled"):
        exported(Calling(lambda v: Local().prox(v, axis=-1)))


def test_a_name_from_elsewhere_never_finds_another_object(monkeypatch):
    own, portable = (graph_names.name_of(pp.L1Norm(2.0), portable=flag) for flag in (False, True))
    monkeypatch.setattr(graph_names, "_objects", {})
    for _ in range(int(own.split()[0]) + 1):
        graph_names.name_of(pp.L1Norm(3.0), portable=False)
    for name in own, portable.replace(f" {pp.__version__} ", " 0.0.1 "):
        with pytest.raises(RuntimeError, match="export it again"):
            graph_names.named(name)
    assert graph_names.named(portable) == pp.L1Norm(2.0)
