"""The data of a program, and the state of every method on it."""

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.workspace import (
    Workspace,
    indices,
    integer,
    number,
    opener,
    reals,
    size,
)

# Who does the linear algebra: the server, or the kernels for dense or for sparse matrices.
LIBRARY, DENSE, SPARSE = range(3)
# A product takes the entries of a matrix as they are, or their magnitudes, or their squares.
PLAIN, MAGNITUDES, SQUARES = range(3)
# What the server is asked for. The first three have one of those added to them.
APPLY, ADJOINT, HESSIAN = 0, 3, 6
FACTORISE, SUBSTITUTE, CONVEX, EVALUATE, CURVE, DAMP, POLL = range(9, 16)
# What one step of a method leads to: nothing yet, a point that is worth a check, or the end.
STEPPED, FOUND, ENDED = range(3)
# This much curvature fixes a variable, and this much softness leaves a row out.
HUGE = 1e150
# The most corrections to one solution of Newton's equations.
MOST_CORRECTIONS = 12


class Flat(Workspace):
    """There are n variables and m rows. A vector of ``both`` has the variables first."""

    n: int = size()
    m: int = size()
    both: int = size()
    most_sides: int = size()
    basis_size: int = size()
    cones: int = size()
    cone_ends: int = size()
    cone_values: int = size()
    cone_size: int = size()

    # The program. If the loss is external, the server evaluates it and may change its Hessian.
    cost: Array = reals("n")
    offset: Array = reals("m")
    least: Array = reals("m")
    most: Array = reals("m")
    softness: Array = reals("m")
    # An ignored row has no value, and its multiplier stays 0. Its softness may be the Hessian's.
    ignored: Array = indices("m")
    in_cone: Array = indices("m")
    cone_rows: Array = indices("cone_size")
    cone_starts: Array = indices("cone_ends")
    value_starts: Array = indices("cone_ends")
    hessian_diagonal: Array = reals("n")
    is_external: int = integer()
    is_curved: int = integer()
    # A row with one entry has its column and that entry here. Any other has 0 for both.
    column: Array = indices("m")
    coefficient: Array = reals("m")
    # The diagonal of the Hessian, the units, and the size of x over that of y in them.
    curvatures: Array = reals("n")
    variable_units: Array = reals("n")
    row_units: Array = reals("m")
    ratio: float = number()
    least_size: float = number()
    least_dual_size: float = number()

    # Newton's equations: `equations`.
    shift: Array = reals("n")
    fixed: Array = indices("n")
    diagonal: Array = reals("m")
    extra: Array = reals("m")
    regular: Array = reals("m")
    off: Array = indices("m")
    axes: Array = reals("cone_size")
    eigenvalues: Array = reals("cone_values")
    in_cones: Array = reals("cone_size")
    scales: Array = reals("both")
    side: Array = reals("both")
    step: Array = reals("both")
    left: Array = reals("both")
    unscaled: Array = reals("both")
    primal_weight: float = number()
    dual_weight: float = number()
    first_error: float = number()
    solve_error: float = number()
    is_indefinite: int = integer()
    is_singular: int = integer()
    by_variable: Array = reals("n")
    by_row: Array = reals("m")
    by_both: Array = reals("both")

    # The central path: `path`.
    x: Array = reals("n")
    y: Array = reals("m")
    gradient: Array = reals("n")
    dual: Array = reals("n")
    r: Array = reals("m")
    primal: Array = reals("m")
    scaling: Array = reals("m")
    side_rows: Array = indices("most_sides")
    signs: Array = reals("most_sides")
    s: Array = reals("most_sides")
    z: Array = reals("most_sides")
    ds: Array = reals("most_sides")
    dz: Array = reals("most_sides")
    target: Array = reals("most_sides")
    by_side: Array = reals("most_sides")
    sides: int = integer()
    plain: int = integer()
    correctors: int = integer()
    unchecked: int = integer()
    loss: float = number()
    share: float = number()
    model: float = number()
    products: float = number()
    primal_size: float = number()
    dual_size: float = number()
    primal_error: float = number()
    infeasibility: float = number()
    error: float = number()
    best_x: Array = reals("n")
    best_y: Array = reals("m")
    best_error: float = number()

    # The course of an interior-point run: `interior_point`.
    phase: int = integer()
    path_steps: int = integer()
    finishing_steps: int = integer()
    patience: int = integer()
    waited: int = integer()
    is_solved: int = integer()
    finish_at: float = number()
    least_error: float = number()
    least_infeasibility: float = number()
    last_finish: float = number()
    first_size: float = number()
    first_dual_size: float = number()
    kept_primal_weight: float = number()
    kept_dual_weight: float = number()
    # What a method has found, with its relative error in the optimality conditions.
    found_x: Array = reals("n")
    found_y: Array = reals("m")
    found_error: float = number()

    # The program as it was stated, which only a prepared problem has: `loading` and `checker`.
    stated_n: int = size()
    stated_m: int = size()
    guards: int = size()
    linear: Array = reals("stated_n")
    # The stated offsets are the given ones, but for noise in the bounds on rows of zeros.
    given_offset: Array = reals("stated_m")
    stated_offset: Array = reals("stated_m")
    stated_least: Array = reals("stated_m")
    stated_most: Array = reals("stated_m")
    # The reciprocal of the softness is what is given, since that is a weight.
    stiffness: Array = reals("stated_m")
    stated_softness: Array = reals("stated_m")
    # The two bounds on one entry name each other here. Any other row names itself.
    partner: Array = indices("stated_m")
    # Numbers that must be positive, and that show in no other field.
    factors: Array = reals("guards")
    # The first so many rows are those of a likelihood: `likelihoods`.
    observations: int = size()
    family: int = integer()
    targets: Array = reals("observations")
    weights: Array = reals("observations")
    predictions: Array = reals("observations")
    row_sums: Array = reals("stated_m")
    taken: Array = reals("stated_m")
    lower: Array = reals("stated_n")
    upper: Array = reals("stated_n")
    new_hessian: int = integer()
    new_matrix: int = integer()
    gap_tolerance: float = number()
    primal_tolerance: float = number()
    answer_x: Array = reals("stated_n")
    answer_y: Array = reals("stated_m")
    gradient_sizes: Array = reals("stated_n")
    of_rows: Array = reals("stated_n")
    of_penalties: Array = reals("stated_n")
    of_bounds: Array = reals("stated_n")
    row_sizes: Array = reals("stated_m")
    objective: float = number()
    gap: float = number()
    primal_residual: float = number()
    stationarity: float = number()

    # The active-set method, and the order of the methods: `active_set` and `prepared`.
    state: Array = indices("stated_m")
    holder: Array = indices("stated_n")
    curvature: float = number()
    is_strict: int = integer()
    models: int = integer()
    is_factorised: int = integer()
    can_resume: int = integer()
    is_close: int = integer()
    is_warm: int = integer()
    fewest: float = number()
    credit: int = integer()
    stage: int = integer()
    exchanges: int = integer()
    was_singular: int = integer()
    slopes: Array = reals("stated_n")
    found_size: float = number()
    found_dual_size: float = number()
    methods: int = integer()
    failures: int = integer()
    steps: int = integer()
    # Where each problem of a batch starts.
    first_x: Array = reals("stated_n")
    first_y: Array = reals("stated_m")
    first_state: Array = indices("stated_m")

    # The dual problem, if there is room for so many variables of it: `range_space`.
    duals: int = size()
    dual_square: int = size()
    dual_work_size: int = size()
    dual_count: int = integer()
    dual_status: int = integer()
    dual_face_size: int = integer()
    dual_factor_size: int = integer()
    base_weight: float = number()
    has_base_factors: int = integer()
    was_equation: Array = indices("stated_m")
    dual_sources: Array = indices("duals")
    dual_rows: Array = indices("duals")
    dual_face: Array = indices("duals")
    dual_work: Array = reals("dual_work_size")

    # The matrices, unless the server has them: `algebra`. Node j is variable j, and the nodes after
    # the variables are the distinct rows of K. The store has a row of P or of K for each node.
    form: int = size()
    nodes: int = size()
    node_ends: int = size()
    entries: int = size()
    links: int = size()
    width: int = size()
    square: int = size()
    node: Array = indices("m")
    source: Array = indices("m")
    entry: Array = reals("m")
    inverse: Array = reals("m")
    values: Array = reals("entries")
    columns: Array = indices("links")
    starts: Array = indices("node_ends")
    stops: Array = indices("node_ends")
    by_node: Array = reals("node_ends")
    node_weights: Array = reals("node_ends")
    steady_weights: Array = reals("node_ends")
    pivots: Array = reals("node_ends")
    order: Array = indices("node_ends")
    chosen: Array = indices("node_ends")
    solution: Array = reals("node_ends")
    padded: Array = reals("width")
    base: Array = reals("square")
    has_base: int = integer()
    live: int = integer()
    factor_start: int = integer()
    work: float = number()
    upper_starts: Array = indices("node_ends")
    upper_rows: Array = indices("links")
    upper_places: Array = indices("links")
    parents: Array = indices("node_ends")
    column_starts: Array = indices("node_ends")
    row_starts: Array = indices("node_ends")
    runs: Array = indices("node_ends")
    basis: Array = reals("basis_size")
    # These come last, as a sparse factor's size is known only after the ordering.
    fill: int = size()
    factor_size: int = size()
    factor_rows: Array = indices("fill")
    factor_columns: Array = indices("fill")
    factor: Array = reals("factor_size")
    dual_hessian: Array = reals("dual_square")
    dual_factor: Array = reals("dual_square")


opened = opener(Flat)
