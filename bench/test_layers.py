"""Proxes and solves as layers, forward and backward together."""

import tracemalloc
from functools import partial

import numpy as np

import proxpgd as pp
from bench import layer_problems, torch_layers
from bench.contest import OURS, Contest, races
from bench.layer_problems import ACCURACY, Lasso, Portfolio

SHAPES, SMALL = [(4096, 128), (64, 50_000)], (256, 128)
# Each layer by the name of its class here and in fastprox, and of its function in optax.
LAYERS = {
    "sparsemax": ("Simplex", "projection_simplex"),
    "ℓ1 ball": ("L1Ball", "projection_l1_ball"),
}


def layer_error(kind, data, answer):
    """Hold the value against sorting in double precision, and the gradient against its formula."""
    (v, u), (x, gradient) = data, map(np.asarray, answer)
    exact = getattr(pp, kind)(method="sort").project(v.astype(float), -1)
    signs = np.sign(exact)
    means = (signs * u).sum(-1, keepdims=True) / np.abs(signs).sum(-1, keepdims=True)
    # Rounding may decide whether an entry at the threshold is in the support.
    settled = (np.sign(x) == signs).all(axis=-1)
    wrong = np.abs(gradient - signs * (signs * u - means))[settled]
    return max(np.abs(x - exact).max(), wrong.max(), 0.0 if settled.mean() > 0.99 else np.inf)


def under_jit(make_layer, data):
    import jax

    layer, (v, u) = make_layer(jax), map(jax.numpy.asarray, data)

    @jax.jit
    def both(v, u):
        x, back = jax.vjp(layer, v)
        return x, back(u)[0]

    return lambda: jax.block_until_ready(both(v, u))


def in_jax(name, shape):
    kind, function = LAYERS[name]

    def optax(jax):
        import optax

        return jax.vmap(getattr(optax.projections, function))

    def fastprox(jax):
        import fastprox.jax

        return partial(fastprox.jax.prox, getattr(fastprox, kind)(), axis=-1)

    layers = {
        OURS: lambda jax: partial(getattr(pp, kind)().project, axis=-1),
        "optax": optax,
        "fastprox": fastprox,
    }
    entrants = {peer: partial(under_jit, layer) for peer, layer in layers.items()}
    return layer_contest(f"{name} in JAX", kind, shape, entrants, {"optax": 5, "fastprox": 1})


def in_torch(shape):
    names = OURS, "entmax", "entmax, top k"
    entrants = {name: lambda _, name=name: torch_layers.enter(name, shape) for name in names}
    return layer_contest(
        "sparsemax in PyTorch", "Simplex", shape, entrants, {"entmax": 5}, self_timed=True
    )


def layer_contest(name, kind, shape, entrants, targets, **options):
    case, data = f"{name}, {shape[0]} × {shape[1]:,}", partial(torch_layers.inputs, shape)
    options |= {"targets": targets if shape in SHAPES else {}, "quick": shape == SMALL}
    error = partial(layer_error, kind)
    return Contest("Layers in float32", case, data, entrants, error, 1e-4, **options)


def gradient(case, problem, targets, **options):
    """The targets name the peers. None sets no target."""
    peers = {name: getattr(layer_problems, name) for name in (OURS, *targets)}
    error, suite = layer_problems.Bilevel.error, "Gradients through a solve"
    return Contest(suite, case, problem, peers, error, ACCURACY, targets=targets, **options)


def passes(problem, **options):
    """Return the two passes of a solve, each compiled by itself."""
    import jax

    from proxpgd.jax import solve

    jax.config.update("jax_enable_x64", True)
    forward = jax.jit(partial(jax.vjp, lambda at: solve(problem.build, at, **options)))
    x, back = forward(at := jax.numpy.asarray(problem.at))
    backward, u = jax.jit(lambda back, u: back(u)[0]), jax.grad(problem.outer)(x)
    return lambda: forward(at)[0].block_until_ready(), lambda: np.asarray(backward(back, u))


def backward_pass(case, problem, **options):
    entrants = {OURS: lambda p: passes(p)[1], (peer := "the forward pass"): lambda p: passes(p)[0]}
    error, suite = layer_problems.Bilevel.error, "The backward pass of a solve"
    return Contest(suite, case, problem, entrants, error, ACCURACY, (peer,), {peer: 1}, **options)


def memory(case, problem, shortened):
    """Weigh both passes of plain proximal gradient, and of the same with far fewer steps."""

    def enter(share, problem):
        step = share / problem.build(problem.at)[0].smoothness
        forward, backward = passes(problem, method="pgd", step=step)
        backward()

        def peak():
            tracemalloc.start()
            forward(), backward()
            size = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            return size

        return peak

    peer = f"steps {shortened} times as long"
    entrants = {OURS: partial(enter, 1 / shortened), peer: partial(enter, 1.0)}
    suite = "Memory of a solve and its gradient"
    return Contest(suite, case, problem, entrants, targets={peer: 1 / 1.1}, in_bytes=True)


PROBLEMS = {
    "Lasso, 100 × 200": partial(Lasso, 100, 200),
    "portfolio, 100 assets": partial(Portfolio, 100),
}

test_layer_races = races(
    [
        in_jax("sparsemax", SMALL),
        *(in_jax(name, shape) for name in LAYERS for shape in SHAPES),
        *(in_torch(shape) for shape in [SMALL, *SHAPES] if torch_layers.PYTHON),
        gradient("portfolio, 10 assets", partial(Portfolio, 10), {"cvxpylayers": None}, quick=True),
        *(gradient(case, p, {"cvxpylayers": 10, "jaxopt": 3}) for case, p in PROBLEMS.items()),
        # One gradient of this size takes cvxpylayers too long to be timed.
        gradient("Lasso, 500 × 2000", partial(Lasso, 500, 2000), {"jaxopt": 3}),
        *(backward_pass(case, problem) for case, problem in PROBLEMS.items()),
        backward_pass("Lasso, 500 × 2000", partial(Lasso, 500, 2000)),
        memory("Lasso, 100 × 200", PROBLEMS["Lasso, 100 × 200"], 5),
    ]
)
