"""A convex program as flat arrays, and the methods that run on it as one kernel.

The program minimises ``½·xᵀPx + cost·x`` plus the values of the rows ``r = Kx − offset``. A row has
the value ``max(y·r − softness·y²/2)`` over the slopes y from ``least`` to ``most``, as in a
`Block`, or lies in a cone. `memory` holds all of it, and `run` is the way in from Python.

The linear algebra is in `dense`, `sparse`, `ordering`, `symbolic` and `supernodal`. Those are never
interpreted: until there is machine code, Python's libraries do their work. The other modules are
written in the loops of `runtime.passes`.
"""
