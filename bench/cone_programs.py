"""The public libraries of cone programs, as each solver takes them.

A file is the least ``cᵀx + offset`` with ``b − Ax`` in a product of cones, in Clarabel's order.
"""

import csv
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse

import proxpgd as pp
from bench.datasets import folder
from proxpgd.cvxpy._cone_rows import Cones, groups

# Gay (1985), Chinneck (1993), Friberg (2016) and Borchers (1999), by their folders.
LIBRARIES = {
    "Netlib": ["lp"],
    "Infeasible Netlib": ["infeasible"],
    "CBLIB": ["socp", "exp", "pow"],
    "SDPLIB": ["sdp"],
}


class Known(NamedTuple):
    """A minimum with the relative accuracy to which it is known, or else a status."""

    kind: str
    minimum: float | str
    accuracy: float


@cache
def known():
    with (folder() / "cones" / "minima.tsv").open(newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return {
        row["name"]: Known(
            row["kind"],
            row["minimum"] if row["minimum"].isalpha() else float(row["minimum"]),
            float(row["accuracy"]),
        )
        for row in rows
    }


def names(library):
    try:
        return [name for name, one in known().items() if one.kind in LIBRARIES[library]]
    except pytest.skip.Exception:
        return []


def load(name):
    data = dict(np.load(folder() / "cones" / known()[name].kind / f"{name}.npz"))
    entries = data["data"], data["indices"], data["indptr"]
    A = sparse.csc_array(entries, (len(data["b"]), len(data["c"])))
    return data | {"A": A, "known": known()[name]}


def error(data, answer):
    """Return that of a minimum or a status, in units of the accuracy that can be asked for."""
    _, minimum, accuracy = data["known"]
    if isinstance(answer, str) or isinstance(minimum, str):
        return 0.0 if answer == minimum else np.inf
    return abs(answer + data["offset"] - minimum) / (max(accuracy, 1e-6) * abs(minimum))


def ours(data):
    A, b = data["A"].tocsr(), data["b"]
    cones = Cones(**{name: data[name].tolist() for name in Cones._fields})
    parts = [(group, group.matrix(A), group.vector(b)) for group in groups(cones)]

    def solve():
        terms = [group.term(matrix, vector) for group, matrix, vector in parts]
        result = pp.minimize(pp.Linear(data["c"]), terms, time_limit=60)
        return result.fun if result.success else str(result.status)

    return solve


def clarabel(data):
    import clarabel

    cones = [clarabel.ZeroConeT(int(data["zero"])), clarabel.NonnegativeConeT(int(data["nonneg"]))]
    cones += map(clarabel.SecondOrderConeT, data["soc"].tolist())
    cones += map(clarabel.PSDTriangleConeT, data["psd"].tolist())
    cones += [clarabel.ExponentialConeT()] * int(data["exp"])
    cones += map(clarabel.PowerConeT, data["power"].tolist())
    settings, n = clarabel.DefaultSettings(), len(data["c"])
    settings.verbose = False
    problem = sparse.csc_matrix((n, n)), data["c"], sparse.csc_matrix(data["A"]), data["b"]

    def solve():
        found = clarabel.DefaultSolver(*problem, cones, settings).solve()
        status = str(found.status).removeprefix("Almost")
        others = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
        return found.obj_val if status == "Solved" else others.get(status, status)

    return solve


def highs(data):
    import highspy

    A, b, n = data["A"], data["b"], len(data["c"])
    lower, free = np.where(np.arange(len(b)) < data["zero"], b, -np.inf), np.full(n, np.inf)

    def solve():
        model, solver = highspy.HighsLp(), highspy.Highs()
        model.num_row_, model.num_col_ = A.shape
        model.col_cost_, model.col_lower_, model.col_upper_ = data["c"], -free, free
        model.row_lower_, model.row_upper_ = lower, b
        matrix = model.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = A.indptr, A.indices, A.data
        solver.silent()
        solver.passModel(model)
        solver.run()
        status = solver.modelStatusToString(solver.getModelStatus()).lower()
        return solver.getObjectiveValue() if status == "optimal" else status

    return solve
