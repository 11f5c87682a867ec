"""The runtime, stage by stage: refine the basis, solve, and explain a failure."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..compiler.limits import TooLarge
from ..compiler.program import Program
from ..dsl.errors import Error, Infeasible, NotConverged, Notice
from ..dsl.model import Model
from .backends import choose_backend, optimize
from .cautions import cautions
from .maps import Optimum
from .progress import announce
from .refinement import Refined, refine
from .solution import Solution
from .workers import Workers


@contextlib.contextmanager
def _explained(model: Model, program: Program | None = None) -> Iterator[None]:
    """Give every error a place, and infeasibility a cause."""
    try:
        with np.errstate(all="ignore"):  # what overflows is caught by its value
            yield
    except Infeasible as error:
        from .diagnosis import explain

        program = program or getattr(error, "program", None)
        raise (explain(program, error) if program else error) from None
    except Error as error:
        error.span = error.span or model.horizon_span
        raise


def prepare(model: Model) -> Refined:
    """The program in a basis that meets the tolerance."""
    with _explained(model):
        return refine(model)


def _optimize(refined: Refined, asked: str, workers: Workers) -> tuple[str, Optimum]:
    program, backend = refined.program, choose_backend(refined.program, asked)
    announce(f"solving with the {backend} back end")
    try:
        return backend, (backend == "direct" and refined.optimum) or optimize(program, backend, workers)
    except NotConverged as error:
        if not (asked == "auto" and backend == "direct" and program.sensed and program.patterns):
            raise
        # The SLP as written never forms the powers of A that cost the elimination its digits.
        with contextlib.suppress(TooLarge):
            return _optimize(refined, "cvxpy", workers)
        raise error from None


def solve(refined: Refined, backend: str, workers: Workers) -> Solution:
    program, model = refined.program, refined.program.model
    with _explained(model, program):
        backend, optimum = _optimize(refined, backend, workers)
    if not np.isfinite(optimum.cost):
        raise NotConverged("the cost overflows", model.objective.span, "use smaller weights or powers")
    notices = (
        *model.warnings,
        *program.notices,
        *{notice.message: notice for notice in cautions(program)}.values(),
        *optimum.notices,
    )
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
