"""The cvxpy back end. It runs the very source that `evosls compile` writes."""

from __future__ import annotations

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler.emit.arrays import arrays, typical_cost
from ..compiler.emit.form import Form, choose_form, require_solvable
from ..compiler.emit.source import source
from ..compiler.limits import require
from ..compiler.masks import on_states
from ..compiler.matrices import compact, dense
from ..compiler.program import Program, Window
from ..dsl.errors import Infeasible, NotConverged, Notice
from ..dsl.expressions import Array
from . import measures
from .direct.constrained import Unreachable
from .maps import FourMaps, Maps, Optimum, Patch, Patches, Youla
from .workers import Workers


@dataclass(frozen=True, eq=False)
class _Piece:
    status: str
    cost: float
    values: dict[str, Array]


@functools.lru_cache(maxsize=8)
def _module(text: str) -> dict[str, Any]:
    namespace: dict[str, Any] = {"__name__": "evosls_program"}
    exec(compile(text, "<emitted program>", "exec"), namespace)
    return namespace


def _solve_batch(shared: tuple[Program, Form, str], windows: list[Window]) -> list[_Piece]:
    import cvxpy

    program, form, text = shared
    pieces = []
    for window in windows:
        data = arrays(program.restrict(window), form)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says all that they do
            try:
                status, cost, values = _module(text)["solve"](data)
            except cvxpy.SolverError:
                status, cost, values = "a numerical failure", None, {}
        if status.startswith("infeasible"):
            alone = len(window.channels) == 1
            raise Unreachable(int(window.channels[0])) if alone else Infeasible("no controller meets the constraints")
        if cost is None:
            raise _failure(program, f"it stopped with {status}")
        values = {name: dense(value) for name, value in values.items()}
        if "mix" in data:
            values["Phi_u"] = values["Phi_u"] @ data["mix"].T
        pieces.append(_Piece(status, cost, values))
    return pieces


def solve_conic(program: Program, workers: Workers) -> Optimum:
    form = choose_form(program)
    require_solvable(program, form)
    if program.sensed and not form.eliminated:
        _require_factor(program)
    shared = program, Form(form.eliminated, form.mixed, [], 0), source(program, form)
    with warnings.catch_warnings():  # workers that are threads would leave each other's filters behind
        pieces = workers.map(_solve_batch, shared, form.windows)
    maps = _maps(program, form, pieces)
    cost = _checked_cost(program, form, maps, sum(piece.cost for piece in pieces))
    if fault := measures.fault(program, maps):
        raise _failure(program, fault)
    route = "the eliminated form" if form.eliminated else "the SLP as written"
    if len(pieces) > 1:
        route += f", {len(pieces)} pieces"
    if all(piece.status == "optimal" for piece in pieces):
        return Optimum(maps, cost, route)
    notice = Notice(
        "the solver stopped short of full accuracy: the cost is that of this controller, and may not be the least",
        program.model.objective.span,
    )
    return Optimum(maps, cost, route, (notice,))


def _checked_cost(program: Program, form: Form, maps: Maps, total: float) -> float:
    """The cost of the maps, which must agree with the total that the solver claims for its pieces."""
    claimed = program.cost_of_squares(total) if program.squares else total + program.model.objective.constant
    # The responses to thousands of channels, each in thousands of modes, would take longer than the solve.
    many = form.mixed and program.sizes[0] * program.sizes[2] > 1e7
    trusted = many and (measures.uncontrolled_cost(program) or np.inf) < 1e7 * claimed
    cost = claimed if trusted else measures.cost(program, maps)
    floor = 1e-8 * float(typical_cost(program))
    if not program.channels.spare.any() and not abs(cost - claimed) <= measures.AGREEMENT * abs(cost) + floor:
        raise _failure(program, f"it claims the cost {claimed:.6g}, and its maps cost {cost:.6g}")
    return cost


def _require_factor(program: Program) -> None:
    """The SLP ties each entry to its row and its column, so the solver's factor fills in. Out of memory, it aborts."""
    n, m, _, q = program.sizes
    patterns, steps = program.patterns, program.steps
    maps = on_states(program, patterns.xw), on_states(program, patterns.uw), patterns.xy, patterns.uy
    sizes = n * n, m * n, n * q, m * q
    entries = steps * sum(pattern.starts.nnz if pattern else size for pattern, size in zip(maps, sizes, strict=True))
    require(
        float(entries) ** 2 / (n + q) * (1 if program.model.fir else steps / 3),
        "the conic program of this output feedback",
        program.model.objective.span,
        "localize the maps with `radius`, and use the back end `admm`",
    )


def _failure(program: Program, what: str) -> NotConverged:
    return NotConverged(
        f"the solver failed, which does not mean that the problem is infeasible: {what}",
        program.model.objective.span,
        "shorten the horizon, give the inputs a cost, or choose units in which the signals are near 1",
    )


def _maps(program: Program, form: Form, pieces: list[_Piece]) -> Maps:
    (_, m, _, q), lags = program.sizes, program.lags()
    if program.sensed and program.model.fir:
        values = pieces[0].values
        return FourMaps(
            *(tuple(map(compact, np.split(values[f"Phi_{name}"], lags))) for name in ("xx", "xy", "ux", "uy"))
        )
    patches = Patches(
        tuple(_patch(program, window, piece.values) for window, piece in zip(form.windows, pieces, strict=True))
    )
    if not program.sensed:
        return patches
    uy = np.zeros((lags, m, lags, q))
    for window, piece in zip(form.windows, pieces, strict=True):
        block = piece.values["Phi_uy"][: lags * len(window.inputs), : lags * q]
        uy[:, window.inputs] = block.reshape(lags, len(window.inputs), lags, q)
    return Youla(uy, patches if len(pieces) == 1 and (program.patterns.xw or program.patterns.uw) else None)


def _patch(program: Program, window: Window, values: dict[str, Array]) -> Patch:
    """Cut the maps over time into the response to each strike."""
    times, channels = np.nonzero(program.schedule[:, window.channels])
    count = len(window.channels)

    def by_strike(lifted: Array, size: int, extra: int) -> dict[int, Array]:
        blocks = lifted.reshape(-1, size, len(times)) if size else np.zeros((program.lags(), 0, len(times)))
        responses = {}
        for strike in map(int, np.unique(times)):
            responses[strike] = np.zeros((program.lags(strike) + extra, size, count))
            taken = blocks[strike : strike + len(responses[strike]), :, times == strike]
            responses[strike][: len(taken), :, channels[times == strike]] = taken
        return responses

    u = by_strike(values["Phi_u"], len(window.inputs), 0)
    if "Phi_x" not in values or program.approximate:
        return Patch(window.channels, window.inputs, u)
    size = program.sizes[0] if window.states is None else len(window.states)
    x = by_strike(values["Phi_x"], size, 1)
    if window.counted is None:
        return Patch(window.channels, window.inputs, u, x, window.states)
    # The other states belong to other pieces, which answer the same channels.
    return Patch(window.channels, window.inputs, u, {t: x[t][:, window.counted] for t in x}, window.counted)
