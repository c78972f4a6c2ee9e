"""The cones of the interior-point method, one file each.

A cone works on its slacks s and their complements z, and offers these:

``scaling``       a matrix D that takes z to s
``inverse_step``  the reciprocal of the longest step that stays inside
``centre``        the target of a corrector step
``contains``      whether a point is inside, to within some slack

The `second_order`, `exponential` and `power` cones are written in the loops of `runtime.passes`,
and their scalings have the form of `low_rank`. The last two share their barrier's calculus, which
is in `nonsymmetric`. LAPACK does the work of the last cone, which is `linalg.semidefinite_cone`.

`program.cone_passes` is the only code that calls them for the method.
"""
