"""Flows, transport, communication and location."""

import cvxpy as cp
import numpy as np
from scipy import sparse

import proxpgd as pp
from bench.cvxpy_models.model import STEPS, minimum, model, sequence


def network(rng, nodes):
    """Return a ring with short cuts, its costs and capacities, and supplies that it can carry."""
    tails = np.repeat(np.arange(nodes), 5)
    heads = (
        tails + np.where(np.arange(len(tails)) % 5, rng.integers(2, 30, len(tails)), 1)
    ) % nodes
    arcs = sparse.eye_array(nodes, format="csc")
    A, capacity = arcs[:, tails] - arcs[:, heads], rng.uniform(1, 5, len(tails))
    return A, rng.uniform(1, 10, len(tails)), capacity, A @ (capacity * rng.random(len(tails)) / 2)


@model(network, 500)
def min_cost_flow(A, cost, capacity, supply):
    flow = cp.Variable(len(cost))
    return cp.Problem(cp.Minimize(cost @ flow), [A @ flow == supply, flow >= 0, flow <= capacity])


@min_cost_flow.in_proxpgd
def _(A, cost, capacity, supply):
    return minimum(pp.Linear(cost), [pp.Box(0, capacity), pp.Composed(pp.Point(supply), A)])


def clouds(rng, n):
    C = np.square(rng.random((n, 1, 2)) - rng.random((n, 2))).sum(axis=2)
    return C, *rng.dirichlet(np.full(n, 5.0), 2)


@model(clouds, 60)
def transport(C, a, b):
    P = cp.Variable(C.shape, nonneg=True)
    marginals = [cp.sum(P, axis=1) == a, cp.sum(P, axis=0) == b]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, P))), marginals)


@transport.in_proxpgd
def _(C, a, b):
    return minimum(pp.Linear(C), pp.TransportPolytope(a, b))


@model(clouds, 40)
def entropic_transport(C, a, b):
    P, ones = cp.Variable(C.shape), np.ones(len(C))
    cost = cp.trace(C.T @ P) - 0.05 * cp.sum(cp.entr(P))
    return cp.Problem(cp.Minimize(cost), [P @ ones == a, P.T @ ones == b])


@entropic_transport.in_proxpgd
def _(C, a, b):
    return minimum(pp.Linear(C), [pp.NegativeEntropy(0.05), pp.TransportPolytope(a, b)])


def routes(rng, flows, links):
    used = rng.integers(0, links, 4 * flows), np.repeat(np.arange(flows), 4)
    return sparse.csr_array((np.ones(4 * flows), used), (links, flows)), rng.uniform(1, 5, links)


@model(routes, 500, 200)
def network_utility(R, capacity):
    rate = cp.Variable(R.shape[1])
    return cp.Problem(cp.Maximize(cp.sum(cp.log(rate))), [R @ rate <= capacity])


@network_utility.in_proxpgd
def _(R, capacity):
    return -minimum(None, [pp.LogBarrier(), pp.Composed(pp.Box(upper=capacity), R)])


def gains(rng, n):
    return (rng.uniform(0.001, 0.05, (n, n)) + np.eye(n),)


@model(gains, 15, gp=True)
def power_control(G):
    n = len(G)
    p, constraints = cp.Variable(n, pos=True), []
    for i in range(n):
        others = np.delete(np.arange(n), i)
        interference = 0.5 + cp.sum(cp.multiply(G[i, others], p[others]))
        constraints.append(interference / (G[i, i] * p[i]) <= 1 / 1.5)
    return cp.Problem(cp.Minimize(cp.sum(p)), [*constraints, p >= 0.1, p <= 5])


def customers(rng, n):
    return rng.uniform(0, 100, (n, 2)), rng.uniform(1, 10, n)


@model(customers, 100)
def facility_location(places, demands):
    x = cp.Variable(2)
    trips = [demand * cp.norm(x - place) for place, demand in zip(places, demands, strict=True)]
    return cp.Problem(cp.Minimize(cp.sum(trips)))


@facility_location.in_proxpgd
def _(places, demands):
    K, offset = np.kron(demands[:, None], np.eye(2)), -demands[:, None] * places
    return minimum(None, pp.Composed(pp.Along(pp.L2Norm(), 1), K, offset, places.shape))


def half_spaces(rng, m, n):
    return rng.standard_normal((m, n)), rng.uniform(1, 2, m)


@model(half_spaces, 200, 10)
def chebyshev_centre(A, b):
    x, r = cp.Variable(A.shape[1]), cp.Variable()
    constraints = [A[i] @ x + r * np.linalg.norm(A[i]) <= b[i] for i in range(len(b))]
    return cp.Problem(cp.Maximize(r), constraints)


@chebyshev_centre.in_proxpgd
def _(A, b):
    K = np.c_[A, np.linalg.norm(A, axis=1)]
    return -minimum(pp.Linear(-np.eye(K.shape[1])[-1]), pp.Composed(pp.Box(upper=b), K))


def supplies(rng, nodes):
    A, cost, capacity, supply = network(rng, nodes)
    flows = capacity * rng.random((STEPS, len(cost))) / 20
    return A, cost, capacity, [{"supply": supply + A @ flow} for flow in flows]


@sequence(supplies, 80)
def congested_flow(A, cost, capacity):
    flow, supply = cp.Variable(len(cost), nonneg=True), cp.Parameter(A.shape[0], name="supply")
    delay = cost @ flow + cp.sum(cp.square(flow) / capacity)
    return cp.Problem(cp.Minimize(delay), [A @ flow == supply, flow <= capacity])
