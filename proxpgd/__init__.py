"""Fast, verified proximal operators, projections and gradient solvers.

The names exported here are the public API. Modules that the manual does not name are private.
"""

from proxpgd import theory
from proxpgd._warnings import ConvergenceWarning
from proxpgd.kernels.threads import get_num_threads, set_num_threads
from proxpgd.losses.base import Loss
from proxpgd.losses.finite_differences import check_gradient
from proxpgd.losses.function import Function
from proxpgd.losses.least_squares import LeastSquares
from proxpgd.losses.logistic import Logistic
from proxpgd.losses.nonsmooth import AbsoluteDeviation, Hinge, MaxViolation
from proxpgd.losses.quadratic import Quadratic
from proxpgd.operators.base import Operator
from proxpgd.operators.calculus.arithmetic import Regularized, Scaled, Tilted, Translated
from proxpgd.operators.calculus.conjugate import Conjugate
from proxpgd.operators.calculus.lifts import EigenvalueLift, SingularValueLift
from proxpgd.operators.calculus.precomposed import Precomposed
from proxpgd.operators.calculus.separable_sum import SeparableSum
from proxpgd.operators.calculus.smoothing import Distance, MoreauEnvelope
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.penalties.l1_norm import L1Norm
from proxpgd.operators.penalties.l2_norm import L2Norm
from proxpgd.operators.penalties.squared_l2_norm import SquaredL2Norm
from proxpgd.operators.penalties.zero import Zero
from proxpgd.operators.registry import register, registry
from proxpgd.operators.sets.affine import Affine, Hyperplane, Span
from proxpgd.operators.sets.box import Box, NonNegative
from proxpgd.operators.sets.half_space import HalfSpace
from proxpgd.operators.sets.l1_ball import L1Ball
from proxpgd.operators.sets.l2_ball import L2Ball
from proxpgd.operators.sets.linf_ball import LinfBall
from proxpgd.operators.sets.polyhedron import Polyhedron
from proxpgd.operators.sets.simplex import Simplex
from proxpgd.operators.sets.spectraplex import Spectraplex
from proxpgd.solvers.minimize import minimize
from proxpgd.solvers.problem import gradient_mapping
from proxpgd.solvers.result import History, Result, State, Status

__version__ = "0.1.0"

__all__ = [
    "AbsoluteDeviation",
    "Affine",
    "Box",
    "Conjugate",
    "ConvergenceWarning",
    "ConvexSet",
    "Distance",
    "EigenvalueLift",
    "Function",
    "HalfSpace",
    "Hinge",
    "History",
    "Hyperplane",
    "L1Ball",
    "L1Norm",
    "L2Ball",
    "L2Norm",
    "LeastSquares",
    "LinfBall",
    "Logistic",
    "Loss",
    "MaxViolation",
    "MoreauEnvelope",
    "NonNegative",
    "Operator",
    "Polyhedron",
    "Precomposed",
    "Quadratic",
    "Regularized",
    "Result",
    "Scaled",
    "SeparableSum",
    "Simplex",
    "SingularValueLift",
    "Span",
    "Spectraplex",
    "SquaredL2Norm",
    "State",
    "Status",
    "Tilted",
    "Translated",
    "Zero",
    "check_gradient",
    "get_num_threads",
    "gradient_mapping",
    "minimize",
    "register",
    "registry",
    "set_num_threads",
    "theory",
]
