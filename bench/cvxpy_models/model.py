"""What a model and a sequence of parameter values are, and the tables that hold them."""

from functools import partial

import numpy as np

import proxpgd as pp

MODELS, SEQUENCES = {}, {}
STEPS = 20


class Model:
    """A cvxpy problem on seeded data, and perhaps the same problem stated in proxpgd.

    ``data()`` returns a tuple of raw arrays. ``build(data)`` returns the problem, and ``options``
    are for its `solve`. ``by_hand(data)`` returns its optimal value; `by_hand` may be None.
    """

    def __init__(self, draw, state, sizes, options):
        self.draw, self.state, self.sizes, self.options = draw, state, sizes, options
        self.by_hand = None

    def data(self, factor=1):
        """Return the data, with the first of the sizes multiplied by this factor."""
        first, *others = self.sizes
        return self.draw(np.random.default_rng(0), factor * first, *others)

    def build(self, data):
        return self.state(*data)

    def in_proxpgd(self, solve):
        """Take the decorated function of the raw arrays as `by_hand`."""
        self.by_hand = lambda data: solve(*data)


class Sequence(Model):
    """A model with parameters. The last of its data is a dict of values by name for each step."""

    def build(self, data):
        return self.state(*data[:-1])

    def values(self, data):
        return data[-1]


def _register(table, kind, draw, *sizes, **options):
    """Return a decorator that enters a function of the arrays ``draw(rng, *sizes)`` by its name."""

    def enter(state):
        table[state.__name__] = kind(draw, state, sizes, options)
        return table[state.__name__]

    return enter


model, sequence = partial(_register, MODELS, Model), partial(_register, SEQUENCES, Sequence)


def minimum(f, g=None, x0=None):
    result = pp.minimize(f, g, x0, time_limit=10)
    return result.fun if result.success else np.inf


def resolve(problem, values, **options):
    """Return the optimal value at each step of a sequence, or infinity where none was found."""
    found, parameters = [], problem.param_dict
    for step in values:
        for name, value in step.items():
            parameters[name].value = value
        problem.solve(**options)
        found.append(problem.value if problem.status == "optimal" else np.inf)
    return found
