"""The momentum of accelerated gradient methods."""

from math import sqrt


class Momentum:
    """The weights of FISTA (Beck and Teboulle, 2009), with restarts (O'Donoghue and Candès, 2015).

    Each step begins at ``x + share()·(x − x_before)``, and is followed by `advance`. The first two
    steps, and the two after each restart, have a share of 0.

    Examples
    --------
    >>> momentum, shares = Momentum(), []
    >>> for _ in range(4):
    ...     shares.append(round(momentum.share(), 3))
    ...     momentum.advance(restart=False)
    >>> shares
    [0.0, 0.0, 0.282, 0.434]
    """

    def __init__(self) -> None:
        self._weight, self._next_weight = 0.0, 1.0

    def share(self, ratio: float = 1.0) -> float:
        """Return the share of the last move that is added before the next step.

        ``ratio`` is the last step length over the next. Following it keeps the rate where lengths
        change (Scheinberg, Goldfarb and Bai, 2014). A line search asks once for each trial.
        """
        weight = self._weight
        self._next_weight = (1 + sqrt(1 + 4 * ratio * weight**2)) / 2 if weight else 1.0
        return (weight - 1) / self._next_weight if weight > 1 else 0.0

    def decline(self) -> None:
        """Note that the next step takes no momentum after all, and so counts as a first step."""
        self._next_weight = 1.0

    def advance(self, *, restart: bool) -> None:
        """Count a step. Restart if the move that it made points uphill."""
        self._weight = 0.0 if restart else self._next_weight
