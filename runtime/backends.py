"""Solve a Program with one of the two back ends."""

from __future__ import annotations

import numpy as np

from ..compiler.matrices import dense, nonzeros
from ..compiler.program import Program
from ..dsl.errors import Error, Notice, Unsupported
from . import direct
from .maps import Optimum
from .workers import Workers

BACKENDS = ("auto", "direct", "cvxpy")


def choose_backend(program: Program, backend: str) -> str:
    """`auto` takes the direct back end wherever it is exact, since there it is also the faster."""
    if backend not in BACKENDS:
        raise Error(f"there is no back end called {backend!r}", help=f"choose one of {', '.join(BACKENDS)}")
    obstacle = direct.obstacle(program)
    if backend == "direct" and obstacle:
        raise Unsupported(
            f"the direct back end cannot solve {obstacle[0]}", obstacle[1], "use the back end `auto` or `cvxpy`"
        )
    return "cvxpy" if backend == "cvxpy" or obstacle else "direct"


def optimize(program: Program, backend: str, workers: Workers) -> Optimum:
    if backend == "direct":
        maps, total, route = direct.solve_squares(program, workers)
        return Optimum(maps, program.cost_of_squares(total), route)
    from .conic import solve_conic

    if not program.sensed and (program.closed or program.patterns.xw):
        # The recursion decides feasibility exactly, where a solver would take a mode that has merely faded for zero.
        direct.solve_squares(program, workers)
    return solve_conic(program, workers)


def cautions(program: Program) -> list[Notice]:
    """What a user should know about the meaning of this program's optimum."""
    model, (n, _, p, _), notices = program.model, program.sizes, []
    finite = all(isinstance(space, int) for space in program.signals.w.spaces.values())
    plain = program.quadratic and not program.patterns
    if finite and not (program.sensed or plain or program.approximate) and n * p <= 2e6 and p <= 1000:
        E = dense(program.plant.E(0).matrix())
        E = E[:, E.any(axis=0)] / np.linalg.norm(E[:, E.any(axis=0)], axis=0)
        if nonzeros(E) and np.linalg.matrix_rank(E, 1e-7) < E.shape[1]:
            notices.append(Notice(
                "the state does not tell the disturbance channels apart, so state feedback may not reach this cost",
                model.named("disturbance")[0].span,
                "merge the channels that act alike, or declare the state as an output",
            ))  # fmt: skip
    for measure in model.measures:
        if measure.kind == "l1" and any(part.size is None for part in measure.parts):
            notices.append(
                Notice(
                    "the peak of a field is sought on a grid, and may be a little higher between its points",
                    measure.span,
                )
            )
    return notices
