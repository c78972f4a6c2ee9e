"""Control, estimation and engineering design."""

import cvxpy as cp
import numpy as np
from scipy import sparse

import proxpgd as pp
from bench.cvxpy_models.model import STEPS, minimum, model, sequence


def plant(rng, horizon, n, m):
    A = np.eye(n) + 0.1 * rng.standard_normal((n, n))
    A /= np.abs(np.linalg.eigvals(A)).max()
    return A, 0.3 * rng.standard_normal((n, m)), horizon, 2 * rng.standard_normal(n)


def regulator(A, B, T, start):
    n, m = B.shape
    x, u, Q, R = cp.Variable((n, T + 1)), cp.Variable((m, T)), np.eye(n), 0.1 * np.eye(m)
    cost, constraints = 0, [x[:, 0] == start]
    for t in range(T):
        cost += cp.quad_form(x[:, t + 1], Q) + cp.quad_form(u[:, t], R)
        constraints += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t], cp.norm(u[:, t], "inf") <= 1]
    return cp.Problem(cp.Minimize(cost), constraints)


def dynamics(A, B, T, start):
    """Return the term that ties the states after the first, and then the inputs, to the plant."""
    states = sparse.eye_array(T * len(A)) - sparse.kron(sparse.eye_array(T, k=-1), A)
    K = sparse.hstack([states, sparse.kron(sparse.eye_array(T), -B)], "csr")
    return pp.Composed(pp.Point(np.append(A @ start, np.zeros((T - 1) * len(A)))), K)


@model(plant, 30, 12, 4)
def mpc(A, B, T, start):
    return regulator(A, B, T, start)


@mpc.in_proxpgd
def _(A, B, T, start):
    sizes = T * np.array(B.shape)
    bound, weights = np.repeat([np.inf, 1.0], sizes), np.repeat([2.0, 0.2], sizes)
    return minimum(pp.SquaredL2Norm(weights), [pp.Box(-bound, bound), dynamics(A, B, T, start)])


@model(plant, 100, 8, 3)
def least_fuel(A, B, T, start):
    x, u = cp.Variable((len(A), T + 1)), cp.Variable((B.shape[1], T))
    ends = [x[:, 0] == start, x[:, -1] == 0]
    constraints = [x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 1, *ends]
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(u))), constraints)


@least_fuel.in_proxpgd
def _(A, B, T, start):
    reach = [B]
    for _ in range(T - 1):
        reach.append(A @ reach[-1])
    arrival = pp.Composed(pp.Point(-np.linalg.matrix_power(A, T) @ start), np.hstack(reach))
    return minimum(None, [pp.L1Box(1.0, -1.0, 1.0), arrival])


def descent(rng, steps):
    return steps, np.array([50.0, 50, 100]), np.array([-10.0, 0, -10]) + rng.normal(0, 0.1, 3)


@model(descent, 40)
def rocket_landing(K, position, velocity):
    p, v, f = cp.Variable((K + 1, 3)), cp.Variable((K + 1, 3)), cp.Variable((K, 3))
    h, mass, gravity = 35 / K, 10, np.array([0, 0, 0.1])
    constraints = [p[0] == position, v[0] == velocity, p[K] == 0, v[K] == 0]
    constraints.append(p[:, 2] >= 0.5 * cp.norm(p[:, :2], axis=1))
    for k in range(K):
        constraints.append(v[k + 1] == v[k] + h / mass * f[k] - h * gravity)
        constraints.append(p[k + 1] == p[k] + h / 2 * (v[k] + v[k + 1]))
        constraints.append(cp.norm(f[k]) <= 10)
    return cp.Problem(cp.Minimize(h * cp.sum(cp.norm(f, axis=1))), constraints)


def track(rng, T):
    A = np.eye(4) + np.diag([0.1, 0.1], 2) - np.diag([0, 0, 0.005, 0.005])
    B, x = np.kron([[0.005], [0.1]], np.eye(2)), np.zeros((4, T))
    for t in range(T - 1):
        x[:, t + 1] = A @ x[:, t] + B @ rng.standard_normal(2)
    return A, B, x[:2] + rng.standard_normal((2, T)) * np.where(rng.random(T) < 0.2, 20, 1)


@model(track, 500)
def robust_smoother(A, B, y):
    x, w = cp.Variable((4, y.shape[1] + 1)), cp.Variable(y.shape)
    misfit = cp.sum(cp.huber(cp.norm(y - x[:2, :-1], axis=0), 2))
    constraints = [x[:, 1:] == A @ x[:, :-1] + B @ w]
    return cp.Problem(cp.Minimize(cp.sum_squares(w) + 2 * misfit), constraints)


def stable_plant(rng, n):
    A = rng.standard_normal((n, n))
    return (A - (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(n),)


@model(stable_plant, 15)
def lyapunov(A):
    P, identity = cp.Variable(A.shape, symmetric=True), np.eye(len(A))
    return cp.Problem(cp.Minimize(cp.trace(P)), [P >> identity, A.T @ P + P @ A << -identity])


def tariff(rng, hours):
    day = np.sin(2 * np.pi * np.arange(hours) / 24)
    return 30 + 15 * day + rng.normal(0, 4, hours), 5 + 2 * day + rng.random(hours)


def storage(price, load):
    charge = cp.Variable(price.size, bounds=[-3, 3])
    level, grid = 5 + cp.cumsum(charge), load + charge
    bill = price @ charge + 2 * cp.norm1(charge) + 100 * cp.max(grid)
    return cp.Problem(cp.Minimize(bill), [level >= 0, level <= 12, level[-1] == 5, grid >= 0])


@model(tariff, 720)
def battery(price, load):
    return storage(price, load)


def starts(rng, horizon, n, m):
    A, B, T, x = plant(rng, horizon, n, m)
    values = []
    for _ in range(STEPS):
        values.append({"start": x})
        x = A @ x + B @ np.clip(-0.3 * B.T @ x, -1, 1) + 0.1 * rng.standard_normal(n)
    return A, B, T, values


@sequence(starts, 15, 8, 3)
def closed_loop(A, B, T):
    return regulator(A, B, T, cp.Parameter(len(A), name="start"))


def tariffs(rng, hours):
    days = (tariff(rng, hours) for _ in range(STEPS))
    return hours, [{"price": price, "load": load} for price, load in days]


@sequence(tariffs, 96)
def dispatch(hours):
    return storage(cp.Parameter(hours, name="price"), cp.Parameter(hours, name="load"))
