"""System level synthesis, written by evosls. It reads its arrays from the .npz file of the same name.

Output feedback with a time-invariant controller and a finite impulse response. The constraints are the system level
parameterization (SLP) as written. A map has a block row for each lag, and a column for each disturbance channel.
"""

# From chain_sensed.sls:
#     horizon 10 fir
#     minimize h2(x, u)^2
#     constraint radius(x, u) <= hops
#     constraint radius(x, u, source = w) <= hops

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse

STEPS = 11  # the block rows of a map: lags 0 to 10


def formulate(data):
    """The cost, the constraints, and the closed-loop maps."""
    unit = float(data["unit"])  # the disturbances in the arrays are divided by this, to keep the maps near 1
    A, B = over_time(data["A"]), over_time(data["B"])
    E = data["E"]
    n = E.shape[0] // STEPS
    Z = sparse.eye_array(n * STEPS, k=-n, format="csr")  # one step of delay
    Phi_x, Phi_u = free(data["allowed_x"]), free(data["allowed_u"])
    Phi_xx, Phi_xy, Phi_ux, Phi_uy = (free(data[f"allowed_{name}"]) for name in ("xx", "xy", "ux", "uy"))
    m, q = data["B"].shape[1], data["C"].shape[0]
    I = sparse.eye_array(n * STEPS, n, format="csr")  # the identity at lag 0
    constraints = [
        Phi_xx == Z @ (A @ Phi_xx + B @ Phi_ux) + I,
        Phi_xy == Z @ (A @ Phi_xy + B @ Phi_uy),
        Phi_xx == Z @ Phi_xx @ data["A"] + Phi_xy @ data["C"] + I,
        Phi_ux == sparse.eye_array(m * STEPS, k=-m, format="csr") @ Phi_ux @ data["A"] + Phi_uy @ data["C"],
        Phi_x == Phi_xx @ E[:n] + Phi_xy @ data["F"][:q],
        Phi_u == Phi_ux @ E[:n] + Phi_uy @ data["F"][:q],
    ]
    left = (A @ Phi_xy + B @ Phi_uy)[-n:]  # the state after the last tap
    constraints += [left == 0]

    # h2(x, u)
    z1 = over_time(data["C1"]) @ Phi_x + over_time(data["D1"]) @ Phi_u
    energy1 = unit**2 * cp.sum_squares(z1)

    cost = energy1
    maps = dict(Phi_x=unit * Phi_x, Phi_u=unit * Phi_u, Phi_xx=Phi_xx, Phi_xy=Phi_xy, Phi_ux=Phi_ux, Phi_uy=Phi_uy)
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
