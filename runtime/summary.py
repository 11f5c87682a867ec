"""The figures of a run, as the object that `--json` prints."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from ..compiler.windows import separation
from ..dsl.errors import Error, Notice
from .simulation import Simulation
from .solution import Solution

FORMAT = 1
SETTLING = 4  # horizons over which a controller with a `tail` is watched


def check(solution: Solution) -> tuple[Simulation | None, list[Notice]]:
    """Simulate the default strikes, and give every warning about the solution, those of the simulator too."""
    model, notices = solution.model, list(solution.warnings)
    try:
        simulation = solution.simulate()
        longer = solution.simulate(steps=SETTLING * model.horizon) if solution.margin is not None else None
    except Error as error:
        return None, [*notices, Notice(f"the result was not simulated: {error.message}", error.span, error.help)]
    notices += [Notice(note) for note in simulation.notes if "not converged" in note]
    # Where a response is meant to have ended, the basis predicts zero, and whatever is left is all error.
    counted = simulation.visible & (np.arange(1, model.horizon + 1) < model.horizon + 1 - solution._program.closed)
    worst = simulation.relative_error[counted].max(initial=0)
    if not worst <= model.tolerance:
        chosen = model.basis is not None and bool(model.basis.modes or model.basis.dx or model.basis.period)
        notices.append(Notice(
            f"the basis misses the simulated response by up to {100 * worst:.3g} %, more than the tolerance",
            model.basis.span if model.basis else None,
            "refine it, or leave out the `basis` line" if chosen else "lower `tolerance`, and see if the cost moves",
        ))  # fmt: skip
    if longer and not longer.energy[-model.horizon :].max() < longer.energy[: model.horizon].max():
        notices.append(Notice(f"in the simulator the loop does not settle within {SETTLING * model.horizon} steps"))
    return simulation, notices


def summary(solution: Solution, simulation: Simulation | None, notices: Iterable[Notice]) -> dict[str, Any]:
    program, levels = solution._program, solution.refinement
    figures = ("energy", "energy_uncontrolled", "gain_percent", "relative_error")
    basis = {
        "name": solution.basis,
        "modes": list(program.resolution.modes),
        "period": [high - low for low, high in program.resolution.cell],
        "coefficients": program.sizes[0],
        "estimated_error": levels[-1].error if levels else None,
        "refinement": [asdict(level) for level in levels],
    }
    return {
        "format": FORMAT,
        "status": "optimal",
        "backend": solution.backend,
        "route": solution.route,
        "separates_by": separation(program),
        "cost": solution.cost,
        "cost_uncontrolled": solution.cost_uncontrolled,
        "residual": solution.residual,
        "basis": basis if solution.basis else None,
        "margin": solution.margin,
        "selected": solution.selected,
        "simulation": simulation
        and {name: [_finite(value) for value in getattr(simulation, name)] for name in figures}
        | {"own_error": _finite(simulation.own_error), "notes": list(simulation.notes)},
        "warnings": [notice.message for notice in notices],
    }


def _finite(value: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(value) if math.isfinite(value) else None
