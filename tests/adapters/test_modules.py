"""Operators inside a `torch.nn.Module` whose parameters are replaced, and under inference."""

import copy
import pickle

import numpy as np
import pytest

import proxpgd as pp
import proxpgd.torch
from tests.conftest import ROOT

torch = pytest.importorskip("torch")
nn = torch.nn

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")

V = torch.tensor([9.0, 0.0])


class Kept(nn.Module):
    """Each of these modules gives ``[radius, 0]`` for V."""

    def __init__(self):
        super().__init__()
        self.radius = nn.Parameter(torch.tensor(1.0))
        self.ball = self.build(self.radius)

    def build(self, radius):
        return pp.L1Ball(radius)

    def forward(self, v):
        return self.ball.project(v)


class BuiltInForward(Kept):
    def forward(self, v):
        return pp.L1Ball(self.radius).project(v)


class InRules(Kept):
    def build(self, radius):
        return 2 * pp.SeparableSum([pp.Translated(pp.Box(0, radius), 0.0), pp.Zero()], [1, 1])

    def forward(self, v):
        return (3 * self.ball).prox(v)


class InASolve(Kept):
    def forward(self, v):
        return proxpgd.torch.solve(lambda v: (pp.LeastSquares(None, v), self.ball), v)


class InASumOfLosses(Kept):
    def build(self, radius):
        return 2 * (pp.LeastSquares(None, radius) + pp.SquaredL2Norm(0.5))

    def forward(self, v):
        return 1.5 * proxpgd.torch.solve(lambda: (self.ball, None)).float() * v / 9


class ParameterLast(Kept):
    def __init__(self):
        nn.Module.__init__(self)
        self.ball = pp.L1Ball(radius := nn.Parameter(torch.tensor(1.0)))
        self.radius = radius


class InAChild(Kept):
    def build(self, radius):
        return nn.ModuleList([pp.L1Ball(radius)])

    def forward(self, v):
        return self.ball[0].project(v)


every_module = pytest.mark.parametrize(
    "cls", [Kept, BuiltInForward, InRules, InASolve, InASumOfLosses, ParameterLast, InAChild]
)


def assert_follows(model, size):
    x = model(V)
    assert x.tolist() == pytest.approx([size, 0])
    assert torch.autograd.grad(x[0], model.radius)[0].item() == pytest.approx(1)


@every_module
def test_functional_call(cls):
    model = cls()

    def first(radius):
        return torch.func.functional_call(model, {"radius": radius}, V)[0]

    assert first(torch.tensor(3.0)).item() == pytest.approx(3)
    slopes, values = torch.vmap(torch.func.grad_and_value(first))(torch.tensor([2.0, 4.0]))
    assert [*slopes.tolist(), *values.tolist()] == pytest.approx([1, 1, 2, 4])
    assert_follows(model, 1)


@every_module
def test_a_module_that_is_built_without_entries(cls):
    with torch.device("meta"):
        emptied, assigned = cls(), cls()
    emptied.to_empty(device="cpu").load_state_dict({"radius": torch.tensor(2.0)})
    assert_follows(emptied, 2)
    assigned.load_state_dict({"radius": torch.tensor(3.0)}, assign=True)
    assert_follows(assigned, 3)


@every_module
def test_a_copy_follows_its_own_parameter(cls):
    model = cls()
    assert list(model.state_dict()) == ["radius"]
    for twin in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        twin.radius = nn.Parameter(torch.tensor(5.0))
        assert_follows(twin, 5)
    assert_follows(model, 1)


def test_a_parametrisation_is_followed():
    model = Kept()
    nn.utils.parametrize.register_parametrization(model, "radius", nn.Softplus())
    assert model(V).tolist() == pytest.approx([np.log1p(np.e), 0])


def test_compiled_code_follows_a_new_parameter():
    torch.compiler.reset()
    model = Kept()
    model.compile(fullgraph=True, backend="aot_eager")
    assert_follows(model, 1)
    model.load_state_dict({"radius": torch.tensor(3.0)}, assign=True)
    assert_follows(model, 3)


@every_module
def test_learned_layers_under_inference_mode(cls):
    model = cls()
    with torch.inference_mode():
        assert model(V.clone()).tolist() == pytest.approx([1, 0])
    assert_follows(model, 1)


def test_plain_layers_under_inference_mode():
    def squares():
        f = proxpgd.torch.loss(lambda x: ((x - 3) ** 2).sum() / 2, convex=True)
        return f, pp.L1Norm()

    with torch.inference_mode():
        v = torch.ones(2)
        assert pp.Simplex().project(v).tolist() == [0.5, 0.5]
        assert pp.LinfNorm().prox(v, torch.tensor(1.0)).tolist() == [0.5, 0.5]
        assert torch.vmap(pp.Simplex().project)(v[None]).tolist() == [[0.5, 0.5]]
        assert proxpgd.torch.solve(squares, x0=v).tolist() == pytest.approx([2, 2])
    assert pp.Simplex().project(v).tolist() == [0.5, 0.5]


def test_a_stored_operator_with_a_learned_parameter_opens():
    radius, ball, f = torch.load(ROOT / "tests" / "stored" / "learned_2.pt", weights_only=False)
    assert torch.autograd.grad(ball.project(V)[0], radius)[0] == 1
    assert proxpgd.torch.solve(lambda: (f, ball)).tolist() == pytest.approx([0.5, 0.5])
