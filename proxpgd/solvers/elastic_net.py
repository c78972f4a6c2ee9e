"""The certificate of a smooth, convex loss plus an elastic net within bounds, in one compiled pass.

The general certificate would cost several times what such a point of a path does. This is its
Fenchel gap and its dual residual, with no larger allowances. It proves less, so a point that fails
here may yet pass there.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from proxpgd._arrays import EPS, Array
from proxpgd.kernels import Lazy
from proxpgd.operators.calculus.arithmetic import Scaled
from proxpgd.operators.penalties.elastic_net import ElasticNet
from proxpgd.operators.penalties.l1_box import L1Box
from proxpgd.operators.penalties.l1_norm import L1Norm
from proxpgd.operators.penalties.squared_l2_norm import SquaredL2Norm
from proxpgd.problem.problem import Evaluation
from proxpgd.problem.terms import Subgradient
from proxpgd.solvers.bounds import SUM_ROUNDING
from proxpgd.solvers.certificate import Evidence, dual_residual
from proxpgd.solvers.result import Certificate

if TYPE_CHECKING:
    from proxpgd.kernels.solve import pieces
else:
    pieces = Lazy("solve.pieces")

# Each is its pieces, with no constant. No proof rests on the pieces that any other class claims.
_KINDS = L1Norm, ElasticNet, L1Box, SquaredL2Norm
# The norms that plain sums of squares resolve, along with their rounding errors.
_LEAST, _MOST = 1e-120, 1e120


class Sums(NamedTuple):
    """What the kernel adds up. Scaled norms are in variables whose data are all of one size.

    ``share`` of −∇f lies in the domain of g*, and ``slack`` is that of the Fenchel-Young inequality
    there. ``terms`` adds the sizes that make it up. The residual is the gradient mapping.
    """

    penalty: float
    share: float
    slack: float
    terms: float
    loss_error: float
    residual: float
    scaled_residual: float
    size: float
    slope: float
    scaled_slope: float
    noise: float


def table_of(g: Any, x: Array) -> Array | None:
    """Return the `Pieces.table` of an operator, if it is of this kind."""
    kind = g.g if type(g) is Scaled else g
    if type(kind) not in _KINDS:
        return None
    if any(np.ndim(getattr(kind, name)) for name in kind._entrywise):
        g._stack(g._clean("x", x))  # This raises if the parameters do not fit.
    elif (table := g._pieces(x.shape).table)[pieces.L1, 0] < np.inf:
        return np.asarray(table)
    return np.asarray(g._pieces(x.shape).flat(x.shape).table)


def certify(table: Array, point: Evaluation) -> Evidence | None:
    """Check a point of the loss alone, with this operator added. None leaves the question open."""
    problem, x, y = point.problem, point.x, np.empty(point.x.shape)
    arrays = x, point.gradient, point.gradient_error, problem.inverse_scales, y
    s = Sums(*pieces.elastic_net_sums(table, *(array.ravel() for array in arrays)))
    if not (_LEAST < s.size < _MOST and _LEAST < s.slope <= s.scaled_slope < _MOST):
        return None
    # See `bounds.by_conjugate`.
    blend = (1 - s.share) * (point.loss - problem.oracle.floor) if s.share < 1 else 0.0
    rounding = SUM_ROUNDING * (abs(point.loss) + s.terms) + s.loss_error * (1 / 8 + 1 / 32)
    gap = abs(blend + s.slack) + rounding + point.tangent_error
    noise = min(s.noise, (problem.origin or point).gradient_noise)
    dual = dual_residual(s.scaled_residual + EPS * s.slope - noise, s.slope, s.scaled_slope, x.size)
    if not gap + dual + abs(objective := point.loss + s.penalty) < np.inf:
        return None
    certificate = Certificate("gap", gap, 0.0, dual)
    return Evidence(certificate, objective, 0.0, (Subgradient(x, y),), s.residual)
