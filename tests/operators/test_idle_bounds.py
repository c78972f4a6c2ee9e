"""A bound of 1e20 or 1e30, as other solvers write "no bound", does what an infinite one does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import proxpgd as pp

A = np.array([[1.0, 2, -1, 0], [0, -1, 1, 3], [1, 1, 1, 1], [-2, 0, 1, 1]])
NORMAL = np.array([1.0, -2, 0, 3])


def bounds(far):
    return [-far, 0, -1, -far], [1, far, 1, far]


def polyhedron(far, form=np.array):
    return pp.Polyhedron(form(A), [1, far, 0.5, far])


OPERATORS = {
    "box": lambda far: pp.Box(*bounds(far)),
    "slab above": lambda far: pp.Slab(NORMAL, 1, far),
    "slab below": lambda far: pp.Slab(NORMAL, -far, -1),
    "half space": lambda far: pp.HalfSpace(NORMAL, far),
    "cut box": lambda far: pp.BoxHyperplane(NORMAL, 1, *bounds(far)),
    "simplex": lambda far: pp.BoxHyperplane(1, 1, 0, far),
    "box under a plane": lambda far: pp.BoxHalfSpace(NORMAL, -1, *bounds(far)),
    "box under no plane": lambda far: pp.BoxHalfSpace(NORMAL, far, *bounds(far)),
    "l1 box": lambda far: pp.L1Box(0.5, *bounds(far)),
    "polyhedron": polyhedron,
    "sparse polyhedron": lambda far: polyhedron(far, sparse.csr_array),
    "merged faces": lambda far: pp.Intersection(pp.Box(*bounds(far)), polyhedron(far)),
    "merged simplex": lambda far: pp.Intersection(pp.Box(-far, far), pp.Simplex()),
    "iterated": lambda far: pp.Intersection(pp.Box(*bounds(far)), pp.L2Ball(2, center=0.1)),
    "translated": lambda far: pp.Translated(pp.Box(*bounds(far)), NORMAL / 3),
    "distance": lambda far: pp.Distance(polyhedron(far)),
    "l1 ball": lambda far: pp.L1Ball(far, weights=[1, 2, 3, 4], center=0.1),
    "linf ball": lambda far: pp.LinfBall(far, center=0.1),
    "ellipsoid": lambda far: pp.Ellipsoid(A.T @ A, far),
}
every_size = pytest.mark.parametrize("far", [1e20, 1e30])


@every_size
@pytest.mark.parametrize("name", OPERATORS)
def test_the_prox_and_the_value(name, far, rng):
    g, free = OPERATORS[name](far), OPERATORS[name](np.inf)
    for v in 3 * rng.standard_normal((10, 4)):
        x = free.prox(v)
        assert_allclose(g.prox(v), x, rtol=0, atol=1e-14)
        for point in x, v, x + 1e-6 * (v - x):  # For a set, the value is `contains`.
            assert g(point) == pytest.approx(free(point), rel=1e-14)


@every_size
@pytest.mark.parametrize("name", ["polyhedron", "sparse polyhedron", "merged faces"])
def test_the_support_of_faces(name, far):
    assert OPERATORS[name](far).support(A[0] + 3 * A[2]) == pytest.approx(2.5, rel=1e-14)


@every_size
@pytest.mark.parametrize(
    "build",
    [
        lambda far: pp.BoxHyperplane(np.ones(4), -1, 0, far),
        lambda far: pp.Polyhedron([NORMAL, -NORMAL, A[0]], [0, -1, far]),
        lambda far: pp.Intersection(pp.Box(0, far), pp.Polyhedron(A[2:], [-1, far])),
    ],
)
def test_an_empty_set_is_still_refused(build, far):
    with pytest.raises(ValueError, match="the set is empty"):
        build(far)
