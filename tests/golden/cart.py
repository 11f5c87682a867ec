"""System level synthesis, written by evosls. It reads its arrays from the .npz file of the same name.

State feedback over a finite horizon. The constraints are the system level parameterization (SLP) as written. A map
has a block row for each time, and a column for each strike: a time and a disturbance channel. The arrays are scaled
by powers of two, so that the signals and the measures are near 1; the cost and the maps come out in the units of
the model.
"""

# From cart.sls:
#     horizon 8
#     minimize w_h2 * h2(x, u)^2 + w_hinf * hinf(x, u) + w_l1 * l1(x, u)

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse

STEPS = 9  # the block rows of a map: times 0 to 8


def formulate(data):
    """The cost, the constraints, and the closed-loop maps."""
    strength = sparse.diags_array(data["strength"])  # of the disturbance of each column, beside the strongest
    A, B = over_time(data["A"]), over_time(data["B"])
    E = data["E"]
    n = E.shape[0] // STEPS
    Z = sparse.eye_array(n * STEPS, k=-n, format="csr")  # one step of delay
    Phi_x, Phi_u = free(data["allowed_x"]), free(data["allowed_u"])
    constraints = [Phi_x == Z @ (A @ Phi_x + B @ Phi_u) + E]
    Phi_x, Phi_u = Phi_x @ strength, Phi_u @ strength

    # hinf(x, u)
    z1 = over_time(data["C1"]) @ Phi_x + over_time(data["D1"]) @ Phi_u
    hinf1 = cp.sigma_max(z1)

    cost = data["size1"] * hinf1
    maps = dict(
        Phi_x=unscaled(Phi_x, data["x_unit"], 1 / data["unit"]),
        Phi_u=unscaled(Phi_u, data["u_unit"], 1 / data["unit"]),
    )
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


def unscaled(Phi, rows, columns):
    """A map in the units of the model, from the units of its rows and of its columns at one step."""
    rows, columns = np.resize(rows, Phi.shape[0]), np.resize(1.0 * columns, Phi.shape[1])
    return sparse.diags_array(rows) @ Phi @ sparse.diags_array(1 / columns)


def solve(data):
    """The solver's status, the optimal cost, and the values of the maps."""
    status, cost, _, maps = solve_with_bound(data)
    return status, cost, maps


def solve_with_bound(data):
    """The status, the cost, the lower bound on it that the dual problem proves, and the values of the maps."""
    formulation, scale = formulate(data), float(data["scale"])
    found = minimize(*formulation, scale)
    if found[0] == cp.INFEASIBLE:
        # A cost far above the guess looks infinite to the solver. But huge maps may also hide a violation from it.
        again = minimize(*formulation, scale := 1e8 * scale)
        if again[1] is None or max(np.max(rule.violation()) for rule in formulation[1]) > 1e-6:
            return found
        found = again
    if found[1] is not None and not 1e-3 * scale < found[1] < (np.inf if found[0] == cp.OPTIMAL else 1e3 * scale):
        # Its tolerances are absolute below 1, so a cost far from the guess is solved for again.
        again = minimize(*formulation, max(found[1], 1e-8 * scale))
        found = again if again[0] == cp.OPTIMAL else found
    return found


def minimize(cost, constraints, maps, scale):
    problem = cp.Problem(cp.Minimize(cost / scale), constraints)
    conic, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    best = None
    # Redundant equations may need more regularization, and at the tip of a cone the first tolerance is out of reach.
    for tol, regularization in ((1e-9, 1e-8), (1e-9, 1e-7), (1e-7, 1e-7)):
        options = dict(tol_gap_abs=tol / 10, tol_gap_rel=tol, tol_feas=tol, max_iter=300)
        options["static_regularization_constant"] = regularization
        result = chain.solve_via_data(problem, conic, solver_opts=options)
        solution = chain.invert(result, inverse)
        if solution.status == cp.OPTIMAL or (solution.status == cp.OPTIMAL_INACCURATE and not best):
            best = result, solution
        if solution.status not in (cp.OPTIMAL_INACCURATE, cp.SOLVER_ERROR):
            break
    if not best:
        return solution.status, None, None, {}
    result, solution = best
    problem.unpack(solution)
    bound = solution.opt_val - abs(result.obj_val - result.obj_val_dual)
    values = {name: value.value for name, value in maps.items()}
    return solution.status, float(problem.value * scale), float(bound * scale), values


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
