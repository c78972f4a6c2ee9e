"""Total variation."""

from hypothesis import strategies as st

import proxpgd as pp
from verify.strategies.parts import SHAPES, WEIGHTS, entrywise, strategy

SIGNALS = SHAPES | st.integers(7, 12).map(lambda d: (d,))
IMAGES = st.tuples(st.integers(1, 4), st.integers(1, 4)) | st.sampled_from([(3, 3), (2, 9)])
# Large weights level a small image, which takes no iteration.
IMAGE_WEIGHTS = WEIGHTS | st.floats(0.02, 0.5)


def edges(shape):
    size = shape[0] * (shape[1] if len(shape) > 1 else 1)
    return entrywise((size - 1,), WEIGHTS)


@strategy("total_variation_1d")
def total_variation_1d(draw):
    shape = draw(SIGNALS)
    weight = draw(edges(shape))
    return lambda s: pp.TotalVariation1D(s * weight), shape


@strategy("fused_lasso")
def fused_lasso(draw):
    shape = draw(SIGNALS)
    l1, tv = draw(WEIGHTS), draw(edges(shape))
    return lambda s: pp.FusedLasso(s * l1, s * tv), shape


@strategy("total_variation_2d")
def total_variation_2d(draw):
    weight = draw(IMAGE_WEIGHTS)
    return lambda s: pp.TotalVariation2D(s * weight), draw(IMAGES)


@strategy("anisotropic_total_variation_2d")
def anisotropic_total_variation_2d(draw):
    weight = draw(IMAGE_WEIGHTS)
    return lambda s: pp.AnisotropicTotalVariation2D(s * weight), draw(IMAGES)


@strategy("total_variation")
def total_variation(draw):
    weight, isotropic = draw(IMAGE_WEIGHTS), draw(st.booleans())
    shape = draw(st.sampled_from([(1,), (5,), (3, 2), (1, 4), (2, 2, 2), (2, 3, 2), (2, 1, 2, 2)]))
    axis = draw(st.sampled_from([None, 0, -1, 1])) if len(shape) > 1 else None
    return lambda s: pp.TotalVariation(s * weight, isotropic=isotropic, channel_axis=axis), shape


@strategy("graph_total_variation")
def graph_total_variation(draw):
    """The graphs may have loops, repeated edges and several components."""
    nodes = st.integers(0, (count := draw(st.integers(2, 6))) - 1)
    pairs = draw(st.lists(st.tuples(nodes, nodes), min_size=1, max_size=9))
    weight = draw(entrywise((len(pairs),), IMAGE_WEIGHTS))
    shape = (count, *draw(st.sampled_from([(), (), (1,), (2,)])))
    return lambda s: pp.GraphTotalVariation(pairs, s * weight), shape
