"""The cones of the interior-point method, one file each.

A cone of size k works on pointers to its slacks s and their complements z, and offers these:

``scaling``       the matrix W² that takes z to s
``scale``         the product with such a matrix
``inverse_step``  the reciprocal of the longest step that stays inside
``centre``        the target of a corrector step
``lift``          a point well inside, near a given one
``split``         the s and z with a given difference and a given product
``derivative``    the matrix that takes −dz to ds where that product is 0

`program.cone_passes` is the only code that calls them for the method.
"""
