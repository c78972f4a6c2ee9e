"""A smaller program with the same solutions, and the way back (Andersen and Andersen, 1995).

It works on a `Flat` program that has been loaded in the sparse form. `rules` takes variables and
constraints out of it, `output` writes what is left, and `postsolve` turns a solution or a ray of
that into one of the stated program. None of it is trusted, and none of it is ever interpreted.
"""
