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
