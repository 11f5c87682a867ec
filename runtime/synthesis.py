"""The runtime, stage by stage: refine the basis, solve, and explain a failure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..dsl.errors import Error, Infeasible, NotConverged, Notice
from ..dsl.model import Model
from .backends import cautions, choose_backend, optimize
from .direct.constrained import Unreachable
from .progress import announce
from .refinement import Refined, refine
from .solution import Solution
from .workers import Workers


def prepare(model: Model) -> Refined:
    """The program in a basis that meets the tolerance."""
    try:
        with np.errstate(all="ignore"):  # what overflows is caught by its value, and reported at its line
            return refine(model)
    except Unreachable as error:
        from .diagnosis import explain

        assert error.program is not None
        raise explain(error.program, error) from None
    except Error as error:
        error.span = error.span or model.horizon_span
        raise


def solve(refined: Refined, backend: str, workers: Workers) -> Solution:
    program, model = refined.program, refined.program.model
    backend = choose_backend(program, backend)
    announce(f"solving with the {backend} back end")
    try:
        with np.errstate(all="ignore"):
            optimum = (
                refined.optimum if backend == "direct" and refined.optimum else optimize(program, backend, workers)
            )
        if not np.isfinite(optimum.cost):
            raise NotConverged("the cost overflows", model.objective.span, "use smaller weights or powers")
    except Infeasible as error:
        from .diagnosis import explain

        raise explain(program, error) from None
    except Error as error:
        error.span = error.span or model.horizon_span
        raise
    notices = (*model.warnings, *program.notices, *cautions(program), *optimum.notices)
    solution = Solution(program, optimum.maps, optimum.cost, backend, optimum.route, refined.levels, notices)
    if solution.margin is not None and solution.margin >= 1:
        span = next(measure.span for measure in model.measures if measure.kind == "tail")
        unproven = Notice(
            f"the small-gain margin is {solution.margin:.3g}, not below 1, so stability is not shown",
            span,
            "bound `tail` below 1",
        )
        return replace(solution, warnings=(*notices, unproven))
    return solution
