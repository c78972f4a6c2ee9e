"""`Block`: how an operator states itself in linear rows, smooth rows and cones.

A *conic form* is a list of blocks. The function is the least sum of their values over some
auxiliary variables w. The rows are those of Aravkin, Burke and Pillonetto (2013). A form is always
real: that of a complex point acts on the real and the imaginary part of each entry in turn.
"""

from collections.abc import Callable, Iterable
from functools import partial
from math import frexp, inf, prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from proxpgd._arrays import Array, Shape
from proxpgd._imports import sparse
from proxpgd.operators.pieces import Entries, Pieces

# The kinds of cones, in the order in which `linalg.cones` numbers them, and of smooth rows.
CONES = SECOND_ORDER, EXPONENTIAL, POWER, SEMIDEFINITE = (
    "second-order",
    "exponential",
    "power",
    "semidefinite",
)
CURVES = ENTROPY, LOGARITHM, MONOMIAL, RAMP, GROWTH = "entropy", "log", "monomial", "ramp", "exp"
# The smooth rows that must not be negative.
ON_POSITIVES = ENTROPY, LOGARITHM, MONOMIAL
# The fields of a block that may have a value for each row.
FIELDS = "offset", "least", "most", "softness", "weight", "exponent"
# The most entries for which a LinearOperator is turned into a matrix.
LARGEST_PROBED = 250_000
# A dense matrix on a part of x stays dense only if x has at most so many such parts.
_FEW_PARTS = 8


class Block(NamedTuple):
    """The rows ``r = Ax + Bw − offset``, of value ``Σ max(y·r − softness·y²/2)`` over slopes y.

    With the slopes from ``least`` to ``most``, that is ``r = 0`` for (−inf, inf), ``r <= 0`` for
    (0, inf), ``r >= 0`` for (−inf, 0), ``|r|`` for (−1, 1), and ``c·r`` for (c, c). A softness
    rounds the kink off, which gives the Huber function and the square.

    Attributes
    ----------
    A
        A matrix that acts on x flattened, a vector of indices that picks entries of it, or None.
    offset, least, most, softness : float or ndarray
        One for all rows, or one for each.
    B
        A matrix that acts on the auxiliary variables from number ``start`` on, or None.
    start : int
        See ``B``.
    cones : ndarray, optional
        A label for each row, in place of the slopes. The rows of a form that share a label lie in a
        cone, in their order.
    kind : str
        With ``cones``, one of these:

        - ``"second-order"``: the first row is at least the norm of the others.
        - ``"exponential"``: ``r₁·exp(r₀/r₁) <= r₂``.
        - ``"power"``: ``r₀^α·r₁^(1−α) >= |r₂|``, for an ``exponent`` α strictly between 0 and 1.
        - ``"semidefinite"``: n² rows are a symmetric positive semidefinite matrix R. With a
          ``weight`` w, its value is ``−w·log det R``.

        Without ``cones``, these give each row a smooth value in place of the slopes. The
        ``weight`` w is positive, and the ``exponent`` p is above 1.

        - ``"entropy"``: ``w·(r·log r − r)``, for ``r >= 0``.
        - ``"log"``: ``−w·log r``.
        - ``"monomial"``: ``w·r^p``, for ``r >= 0``. It suits p up to 2.
        - ``"ramp"``: ``w·max(r, 0)^p``. It suits p from 2 on.
        - ``"exp"``: ``w·exp(r)``.
    weight, exponent : float or ndarray
        One for all rows, or one for each. The rows of a cone share theirs.
    constant : float
        A number that is added to the value, once. A solve ignores it, unless it takes a level set
        of the function.

    Examples
    --------
    >>> differences = Block([[1.0, -1.0]], least=-1.0, most=1.0)  # |x₀ − x₁|
    >>> differences.rows
    1
    """

    A: Any
    offset: Entries = 0.0
    least: Entries = -inf
    most: Entries = inf
    softness: Entries = 0.0
    B: Any = None
    start: int = 0
    cones: Array | None = None
    kind: str = SECOND_ORDER
    weight: Entries = 0.0
    exponent: Entries = 0.0
    constant: float = 0.0

    @property
    def _is_plain(self) -> bool:
        """Whether the slopes and the softness are all that there is to the rows."""
        return self.cones is None and self.kind == SECOND_ORDER

    @property
    def rows(self) -> int:
        """The number of rows."""
        return int(np.shape(next(v for v in (self.A, self.B, self.cones) if v is not None))[0])


Form: TypeAlias = list[Block]


class Complex(tuple[int, ...]):
    """The shape of a complex point."""


def shape_of(x: Array, shape: Shape | None = None) -> Shape:
    """Return the shape of x, or another, which is `Complex` if x is."""
    shape = x.shape if shape is None else shape
    return Complex(shape) if x.dtype.kind == "c" else tuple(shape)


def like(shape: Shape, other: Shape) -> Shape:
    """Return another shape, which is `Complex` if the first is."""
    return Complex(other) if isinstance(shape, Complex) else other


def parts(shape: Shape) -> int:
    """Return the number of real variables in an entry."""
    return 2 if isinstance(shape, Complex) else 1


def size(shape: Shape) -> int:
    """Return the number of real variables in a point."""
    return parts(shape) * prod(shape)


def entries(shape: Shape) -> Array:
    """Return the indices that pick every real variable."""
    return np.arange(size(shape))


def both_parts(index: Array) -> Array:
    """Return the variables of some complex entries, along the last axis."""
    return np.stack([2 * index, 2 * index + 1], -1).reshape(*index.shape[:-1], 2 * index.shape[-1])


def variables(index: Array, shape: Shape) -> Array:
    """Return the real variables of some entries of a point, along the last axis."""
    return both_parts(index) if isinstance(shape, Complex) else index


def real_parts(x: Array) -> Array:
    """Return the real variables of a point."""
    return x.ravel().view(float) if x.dtype.kind == "c" else x.ravel()


def as_point(variables: Array, like: Array) -> Array:
    """Return real variables as an array of the shape and the type of another."""
    return variables.view(like.dtype).reshape(like.shape)


def in_parts(value: Any, shape: Shape) -> Array:
    """Return the real variables of a value that broadcasts to a point."""
    flat = spread(value, shape)
    return real_parts(flat.astype(complex)) if isinstance(shape, Complex) else flat


def on_parts(A: Any, shape: Shape) -> Any:
    """Return a matrix as it acts on the real variables of such points."""
    if not isinstance(shape, Complex):
        return A
    kron = partial(sparse.kron, format="csr") if sparse.issparse(A) else np.kron
    return kron(A.real, np.eye(2)) + kron(A.imag, np.array([[0.0, -1.0], [1.0, 0.0]]))


def spread(value: Any, shape: Shape) -> Array:
    """Return a parameter with one value for each entry, flattened."""
    return np.broadcast_to(value, shape).ravel()


def auxiliaries(form: Form) -> int:
    """Return the number of auxiliary variables."""
    return max((b.start + np.shape(b.B)[1] for b in form if b.B is not None), default=0)


def extent(form: Form) -> tuple[int, int]:
    """Return the number of auxiliary variables, and the first label that no cone has."""
    labels = (int(b.cones.max(initial=0)) + 1 for b in form if b.cones is not None)
    return auxiliaries(form), max(labels, default=0)


def placed(M: Any, column: int, width: int) -> Any:
    """Return a wider matrix in CSR form, which has M from some column on."""
    M = sparse.csr_array(M, dtype=float)
    return sparse.csr_array((M.data, M.indices + column, M.indptr), (M.shape[0], width))


def matrix(block: Block, n: int, width: int) -> Any:
    """Return the rows in CSR form, on the n variables of x and then the auxiliary ones."""
    A, own = block.A, None if block.B is None else placed(block.B, n + block.start, width)
    if A is None:
        return sparse.csr_array((block.rows, width)) if own is None else own
    rows = picks(A, width) if np.ndim(A) == 1 else placed(A, 0, width)
    return rows if own is None else rows + own


def times(A: Any, x: Any) -> Any:
    """Multiply a vector or a matrix by the ``A`` of a block."""
    if np.ndim(A) == 2:
        return (A if sparse.issparse(A) else np.asarray(A, float)) @ x
    whole = len(A) == x.shape[0] and np.array_equal(A, np.arange(len(A)))
    return x if whole else x[A]


def adjoint(A: Any, y: Array, size: int) -> Array:
    """Multiply by the transpose of the ``A`` of a block."""
    return np.asarray(y @ A) if np.ndim(A) == 2 else np.bincount(A, y, size)


def domain(block: Block) -> Block:
    """Return the set on which a block is finite."""
    if block.cones is not None:
        return block._replace(weight=0.0, constant=0.0)
    least, most = (np.where(np.isinf(end) & (block.softness == 0), end, 0.0) for end in block[2:4])
    if not block._is_plain:
        least, most = np.array([-inf if block.kind in ON_POSITIVES else 0.0, 0.0])
    return Block(block.A, block.offset, least, most, 0.0, block.B, block.start)


# The calculus of forms. An absent form makes the result absent.


def joined(forms: Iterable[Form | None]) -> Form | None:
    """Return the sum of some functions, each with auxiliary variables and cones of its own."""
    total: Form = []
    start, label = 0, 0
    for form in forms:
        if form is None:
            return None
        total += [
            b._replace(start=b.start + start, cones=None if b.cones is None else b.cones + label)
            for b in form
        ]
        width, labels = extent(form)
        start, label = start + width, label + labels
    return total


def scaled(form: Form | None, c: float) -> Form | None:
    """Return ``c·g``."""
    return form and [
        b._replace(
            least=c * b.least,
            most=c * b.most,
            softness=b.softness / c,
            weight=c * b.weight,
            constant=c * b.constant,
        )
        for b in form
    ]


def shifted(form: Form | None, offset: Array) -> Form | None:
    """Return ``g(x − offset)``."""
    return form and [
        b if b.A is None else b._replace(offset=b.offset + times(b.A, offset)) for b in form
    ]


def composed(form: Form | None, K: Any) -> Form | None:
    """Return ``g(Kx)``, for a dense or a CSR matrix."""
    return form and [b if b.A is None else b._replace(A=times(b.A, K)) for b in form]


def substituted(form: Form, A: Any, B: Any) -> Form:
    """Return ``g(Ax + Bw)``, where A may be None. The w include any variables that g's form has."""
    width, result = B.shape[1], []
    for b in form:
        if b.A is not None:
            own = sparse.csr_array(times(b.A, B))
            if b.B is not None:
                own = own + placed(b.B, b.start, width)
            b = b._replace(A=None if A is None else times(b.A, A), B=own, start=0)
        result.append(b)
    return result


def picks(index: Array, size: int, factors: Array | None = None) -> Any:
    """Return the matrix of ``factors·x[index]``, for an x of this size. An index of −1 gives 0."""
    is_used = (index := np.asarray(index, int)) >= 0
    starts, columns = np.concatenate([[0], is_used.cumsum()]), index[is_used]
    values = np.ones(len(columns)) if factors is None else factors[is_used]
    return sparse.csr_array((values, columns, starts), (len(index), size))


def selected(form: Form | None, index: Array, size: int) -> Form | None:
    """Return ``g(x[index])``, for an x of this size."""
    return form and [b._replace(A=_on_entries(b.A, index[None], size)) for b in form]


def repeated(form: Form | None, indices: Array, size: int) -> Form | None:
    """Return ``Σ g(x[index])`` over the rows of ``indices``."""
    if not form or len(indices) <= _FEW_PARTS:
        return joined(selected(form, index, size) for index in indices)
    return _tiled(form, indices, size)


def in_sizes(
    form_of: Callable[[float], Form | None], sizes: Array, indices: Array, size: int
) -> Form | None:
    """Return the product of one set on each row of ``indices``, in a size of its own.

    A positive and finite size enters only the offsets and the exponents, which are affine in it.
    """
    is_regular = (sizes > 0) & (sizes < inf)
    if np.count_nonzero(is_regular) <= _FEW_PARTS:
        is_regular[:] = False
    forms = [
        repeated(form_of(one), indices[sizes == one], size)
        for one in np.unique(sizes[~is_regular]).tolist()
    ]
    if is_regular.any():
        probe = 2.0 ** (frexp(sizes[is_regular].max())[1] - 2)  # A power of 2 rounds nothing.
        if (first := form_of(probe)) is None or (second := form_of(2 * probe)) is None:
            return None
        shares, each = sizes[is_regular, None] / probe, []
        for a, b in zip(first, second, strict=True):
            offset, exponent = (
                2 * u - v + shares * (v - u)
                for u, v in ((a.offset, b.offset), (a.exponent, b.exponent))
            )
            each.append(a._replace(offset=offset, exponent=exponent))
        forms.append(_tiled(each, indices[is_regular], size))
    return joined(forms)


def _tiled(form: Form, indices: Array, size: int) -> Form:
    """Do as `repeated` does, in as many blocks as g has. A field may have a row for each part."""
    count = len(indices)
    (width, labels), copies, total = extent(form), sparse.eye_array(count), []
    for b in form:
        fields: Any = {
            name: spread(value, (count, b.rows))
            for name in FIELDS
            if np.ndim(value := getattr(b, name))
        }
        block = b._replace(A=_on_entries(b.A, indices, size), start=0, **fields)
        block = block._replace(constant=count * b.constant)
        if b.B is not None:
            block = block._replace(B=sparse.kron(copies, placed(b.B, b.start, width), "csr"))
        if b.cones is not None:
            block = block._replace(cones=np.add.outer(labels * np.arange(count), b.cones).ravel())
        total.append(block)
    return total


def _on_entries(A: Any, indices: Array, size: int) -> Any:
    """Return the ``A`` of a block that is applied to each row of ``x[indices]`` in turn."""
    if np.ndim(A) < 2:
        return A if A is None else indices[:, np.asarray(A, int)].ravel()
    if size > _FEW_PARTS * indices.shape[1]:
        A = sparse.csr_array(A, dtype=float)
    if len(indices) > 1:
        A = sparse.kron(sparse.eye_array(len(indices)), A, "csr")
    return times(A, picks(indices.ravel(), size))


def convolved(form: Form | None, size: int, penalty: Form) -> Form | None:
    """Return the least ``g(x − u) + penalty(u)`` over u, which is the infimal convolution."""
    if (both := joined([form, penalty])) is None or form is None:
        return None
    width = auxiliaries(both)
    u, identity = picks(width + np.arange(size), width + size), picks(np.arange(size), size)
    return substituted(both[: len(form)], identity, -u) + substituted(both[len(form) :], None, u)


# Forms that several operators share.


def norms(A: Any, labels: Array, weights: Array) -> Form:
    """Return ``Σ weightsₖ·‖(Ax)[labels == k]‖₂``. An infinite weight pins its rows to 0."""
    live, own = np.flatnonzero((weights > 0) & (weights < inf)), weights[labels]
    heads, tails = sparse.eye_array(len(live)), (own > 0) & (own < inf)
    return [
        Block(A[own == inf]),
        Block(None, least=weights[live], most=weights[live], B=heads),
        Block(None, B=heads, cones=live),
        Block(A[tails], cones=labels[tails]),
    ]


def on_positives(kind: str, weights: Array) -> Form:
    """Return smooth rows on the entries of x. One with no weight need only not be negative."""
    live = np.flatnonzero(weights)
    return [
        Block(live, kind=kind, weight=weights[live]),
        Block(np.flatnonzero(weights == 0), most=0.0),
    ]


def semidefinite(A: Any, offset: Entries = 0.0, weight: float = 0.0) -> Form:
    """Return the cone of one matrix ``Ax − offset``, less a multiple of its log-determinant."""
    return [Block(A, offset, cones=np.zeros(np.shape(A)[0], int), kind=SEMIDEFINITE, weight=weight)]


def embedding(shape: Shape) -> Any:
    """Return the ``A`` of a square matrix X or, if it is complex, of ``[[Re, Imᵀ], [Im, Re]]``."""
    if not isinstance(shape, Complex):
        return entries(shape)
    real = 2 * np.arange(prod(shape)).reshape(shape)
    return np.block([[real, real.T + 1], [real + 1, real]]).ravel()


def hermitian(shape: Shape, *, by_cone: bool) -> Form:
    """Return the equations of a Hermitian matrix, but for those of a cone on its `embedding`."""
    form, step = [], parts(shape)
    for part in range(by_cone, step):
        i, j = np.triu_indices(n := shape[0], 1 - part)
        above, below = (picks(step * k + part, size(shape)) for k in (i * n + j, j * n + i))
        form.append(Block(above + below if part else above - below))
    return form


def positive_semidefinite(shape: Shape, weight: float = 0.0) -> Form:
    """Return the cone on a real or complex point itself, less a multiple of its log-determinant."""
    cone = semidefinite(embedding(shape), weight=weight / parts(shape))
    return [*cone, *hermitian(shape, by_cone=True)]


def ball(A: Any, offset: Entries, radius: float) -> Form:
    """Return the set ``‖Ax − offset‖₂ <= radius``."""
    if not 0 < radius < inf:
        return [] if radius else [Block(A, offset)]
    labels = np.zeros(np.shape(A)[0], int)
    return [Block(None, -radius, cones=np.zeros(1, int)), Block(A, offset, cones=labels)]


def under(index: Array, B: Any, offset: Entries = 0.0) -> Form:
    """Return the set ``|x[index] − offset| <= Bw``."""
    return [Block(index, offset, least=0.0, B=-B), Block(index, offset, most=0.0, B=B)]


def constant(value: float) -> Block:
    """Return a number, as a block with no rows."""
    return Block(np.zeros(0, int), constant=value)


def cost(weight: float) -> Block:
    """Return the first auxiliary variable times a weight."""
    return Block(None, least=weight, most=weight, B=np.ones((1, 1)))


def differences(size: int) -> Any:
    """Return the matrix of ``x[1:] − x[:-1]``."""
    identity = sparse.eye_array(size, format="csr")
    return identity[1:] - identity[:-1]


def from_pieces(pieces: Pieces | None, shape: Shape) -> Form | None:
    """Return the conic form of the sum that some pieces state, without their unknown constant."""
    if pieces is None:
        return None
    p, forms = pieces.flat(shape), []
    lower, upper, l1, kink, slope, ridge = map(
        np.asarray, (p.lower, p.upper, p.l1, p.kink, p.slope, p.ridge)
    )
    if (i := np.flatnonzero(fixed := lower == upper)).size:
        forms.append([Block(i, lower[i])])
    if (i := np.flatnonzero((lower > -inf) & ~fixed)).size:
        forms.append([Block(i, lower[i], most=0.0)])
    if (i := np.flatnonzero((upper < inf) & ~fixed)).size:
        forms.append([Block(i, upper[i], least=0.0)])
    if (i := np.flatnonzero((l1 > 0) | (slope != 0))).size:
        ends, at_kinks = (slope[i] - l1[i], slope[i] + l1[i]), float(slope[i] @ kink[i])
        forms.append([Block(i, kink[i], *ends, constant=at_kinks)])
    if (i := np.flatnonzero(ridge)).size:
        forms.append([Block(i, softness=1 / ridge[i])])
    for row in p.rows:
        block = Block(np.asarray(row.a)[None], row.b, -inf if row.equation else 0.0)
        if (i := np.flatnonzero(row.c)).size:
            sizes = under(i, sparse.eye_array(i.size), kink[i])
            forms.append([block._replace(B=np.asarray(row.c)[None, i]), *sizes])
        else:
            forms.append([block])
    return joined(forms)
