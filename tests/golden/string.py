"""System level synthesis, written by evosls. It reads its arrays from the .npz file of the same name.

State feedback over a finite horizon. The constraints are the system level parameterization (SLP) as written. A map
has a block row for each time, and a column for each strike: a time and a disturbance channel. Fields are held as
coefficients in an orthonormal basis.
"""

# From string.sls:
#     horizon 30
#     minimize h2(diff(q, z))^2 + h2(p)^2 + R * h2(u)^2

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse

STEPS = 31  # the block rows of a map: times 0 to 30


def formulate(data):
    """The cost, the constraints, and the closed-loop maps."""
    unit = float(data["unit"])  # the disturbances in the arrays are divided by this, to keep the maps near 1
    A, B = over_time(data["A"]), over_time(data["B"])
    E = data["E"]
    n = E.shape[0] // STEPS
    Z = sparse.eye_array(n * STEPS, k=-n, format="csr")  # one step of delay
    Phi_x, Phi_u = free(data["allowed_x"]), free(data["allowed_u"])
    constraints = [Phi_x == Z @ (A @ Phi_x + B @ Phi_u) + E]

    # h2(diff(q, z))
    z1 = over_time(data["C1"]) @ Phi_x
    energy1 = unit**2 * cp.sum_squares(z1)

    # h2(p)
    z2 = over_time(data["C2"]) @ Phi_x
    energy2 = unit**2 * cp.sum_squares(z2)

    # h2(u)
    z3 = Phi_u
    energy3 = unit**2 * cp.sum_squares(z3)

    cost = energy1 + energy2 + 0.01 * energy3
    maps = dict(Phi_x=unit * Phi_x, Phi_u=unit * Phi_u)
    return cost, constraints, maps


def free(allowed):
    """A matrix with a variable in each allowed entry; the others are exactly zero."""
    rows, columns = allowed.nonzero()
    places = (rows + allowed.shape[0] * columns.astype(np.int64), np.arange(len(rows)))
    scatter = sparse.csc_array((np.ones(len(rows)), places), shape=(np.prod(allowed.shape), max(len(rows), 1)))
    return cp.reshape(scatter @ cp.Variable(scatter.shape[1]), allowed.shape, order="F")


def over_time(matrix):
    """The same matrix at every step."""
    return sparse.kron(sparse.eye_array(STEPS), matrix, format="csr")


def solve(data):
    """The solver's status, the optimal cost, and the values of the maps."""
    cost, constraints, maps = formulate(data)
    problem = cp.Problem(cp.Minimize(cost / data["scale"]), constraints)
    for tol in (1e-9, 1e-7):  # at the tip of a cone the first may be out of reach
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=tol / 10, tol_gap_rel=tol, tol_feas=tol, max_iter=300)
        if problem.status != cp.OPTIMAL_INACCURATE:
            break
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return problem.status, None, {}
    return problem.status, float(problem.value * data["scale"]), {name: value.value for name, value in maps.items()}


def pieces(path):
    """The arrays of each piece of the problem. A sparse matrix is stored as its entries, their places and its shape."""
    with np.load(path) as file:
        for k, names in enumerate(file["names"]):
            data = {name: file[f"{k}/{name}"] for name in names.split()}
            for name in [name.removesuffix(".at") for name in data if name.endswith(".at")]:
                data[name] = sparse.csr_array((data[name], data.pop(f"{name}.at")), shape=data.pop(f"{name}.shape"))
            yield data


if __name__ == "__main__":
    costs = []
    for data in pieces(Path(__file__).with_suffix(".npz")):
        status, cost, maps = solve(data)
        if cost is None:
            sys.exit(f"no solution: {status}")
        costs.append(cost)
    print("optimal cost:", sum(costs))
