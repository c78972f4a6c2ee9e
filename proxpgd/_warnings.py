"""The library's warning."""


class ConvergenceWarning(UserWarning):
    """A solver or an iterative operator stopped before it reached its tolerance."""
