"""Every registered operator, against cvxpy, the prox inequalities and the input contract."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings

import proxpgd as pp
from proxpgd.testing import suite
from proxpgd.testing.cases import cases
from verify.strategies import STRATEGIES

every_operator = pytest.mark.parametrize("name", sorted(pp.registry))


def subjects(name):
    assert name in STRATEGIES, f"{name} has no strategy; add one in verify/strategies"
    return STRATEGIES[name]


@pytest.mark.parametrize(
    ("name", "group"),
    [
        (name, group)
        for name, cls in sorted(pp.registry.items())
        for group in suite.groups_for(cls.convex)
    ],
)
def test_operator(name, group, tally):
    # These groups make many calls, or several solves, for each case.
    fewer = settings(max_examples=max(20, settings().max_examples // 10))
    suite.run(group, subjects(name), tally, None if group in ("properties", "reference") else fewer)


@every_operator
def test_is_immutable_comparable_and_picklable(name):
    @settings(max_examples=10)
    @given(cases(subjects(name)))
    def check(case):
        op = case.op
        assert isinstance(op, pp.registry[name])
        assert repr(op).startswith(f"{type(op).__name__}(")
        twin = pickle.loads(pickle.dumps(op))
        assert repr(twin) == repr(op)
        assert twin == op
        assert hash(twin) == hash(op)
        if case.subject.rescaled and repr(other := case.subject.rescaled(2.0)) != repr(op):
            assert other != op
        assert np.array_equal(twin.prox(case.v, case.step), op.prox(case.v, case.step))
        for attribute in ["convex", *(key for key in vars(op) if key[0] != "_")]:
            value = getattr(op, attribute)
            assert not (isinstance(value, np.ndarray) and value.flags.writeable), attribute
            with pytest.raises(AttributeError):
                setattr(op, attribute, value)

    check()
