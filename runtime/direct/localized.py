"""State feedback under patterns or closure: each window is solved alone, and the responses add up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...compiler.lifting import moments
from ...compiler.matrices import Mat, dense
from ...compiler.patterns import NEVER, Pattern
from ...compiler.plant import Schedule
from ...compiler.program import Program, Window
from ...compiler.windows import by_disturbance, entries_of, whole
from ...dsl.expressions import Array
from ..maps import Patch, Patches
from ..workers import Workers
from .constrained import Local, Unreachable, solve_local
from .elimination import eliminate, trustworthy
from .riccati import SMALL, Stage, densified, krylov_frame, stages_of

SHARED = 600  # inputs × steps up to which one Gram matrix for all the windows is the cheaper way


def solve_windows(program: Program, workers: Workers) -> tuple[Patches, float, str]:
    windows = by_disturbance(program)
    (n, m, _, _), lags = program.sizes, program.lags()
    route = f"{len(windows)} windows" if len(windows) > 1 else "one window"
    if not _needs_state(program) and n > SMALL and m * lags <= SHARED:
        gram = moments(program, *program.weighted())
        patches, saved = zip(*(eliminate(program, gram, window) for window in windows), strict=True)
        if trustworthy(gram, total := gram.energy - sum(saved), lags):
            return Patches(patches), total, f"elimination, {route}"
    patches, totals = zip(*workers.map(_solve_batch, program, windows), strict=True)
    method = "Riccati recursion" if patches[0].x is not None else "elimination"
    return Patches(patches), sum(totals), f"{method}, {route}"


def _needs_state(program: Program) -> bool:
    return program.closed or program.patterns.xw is not None


def _solve_batch(program: Program, windows: list[Window]) -> list[tuple[Patch, float]]:
    network = _Network.of(program) if windows[0].states is not None else None
    known: dict[object, tuple[dict[int, Array], dict[int, Array], float]] = {}
    striking, results = np.array([program.striking(t) for t in range(program.last + 1)]), []
    for window in windows:
        frame, states = None, window.states
        if network and states is not None and (_needs_state(program) or len(states) <= SMALL // 3):
            stages, E = network.within(window, states)
        else:
            piece = program.restrict(window)
            if not _needs_state(program) and piece.sizes[0] > SMALL // 3:
                gram = moments(piece, *piece.weighted())
                patch, saved = eliminate(piece, gram, whole(piece))
                if trustworthy(gram, gram.energy - saved, program.lags()):
                    results.append(
                        (replace(patch, channels=window.channels, inputs=window.inputs), gram.energy - saved)
                    )
                    continue
            frame = None if program.patterns.xw else krylov_frame(piece)
            stages = stages_of(piece, frame).map(densified)
            E = piece.plant.E.map(lambda E, frame=frame: dense(E.matrix()) if frame is None else E.tdot(frame).T)  # type: ignore[misc]
        first_x = _first(
            program.patterns.xw, window, np.arange(len(E(0))) if states is None or frame is not None else states
        )
        local = Local(
            stages, E, first_x, _first(program.patterns.uw, window, window.inputs), striking[:, window.channels],
            bool(program.channels.rough[window.channels[0]]), program.lags(), program.model.fir, program.closed,
        )  # fmt: skip
        try:
            if (key := local.key()) not in known:
                known[key] = solve_local(local)
        except Unreachable as error:
            raise Unreachable(int(window.channels[error.channel])) from None
        x, u, total = known[key]
        results.append((Patch(window.channels, window.inputs, u, x, states, frame), total))
    return results


def _first(pattern: Pattern | None, window: Window, rows: Array) -> Array:
    """The first lag of each of these rows."""
    if pattern is None:
        return np.zeros(len(rows), dtype=int)
    first, (allowed, starts) = np.full(len(rows), NEVER), pattern.column(window.channels[0])
    first[np.searchsorted(rows, allowed)] = starts
    return first


@dataclass(frozen=True)
class _Network:
    """The matrices in CSC form, from which a window is cut at a cost that does not depend on their size."""

    stages: Schedule[Stage]
    E: Schedule[Mat]

    @staticmethod
    def of(program: Program) -> _Network:
        stages = stages_of(program).map(lambda s: Stage(*map(sparse.csc_array, (s.A, s.B, s.Q, s.S, s.R))))
        return _Network(stages, program.plant.E.map(lambda E: sparse.csc_array(E.matrix())))

    def within(self, window: Window, x: Array) -> tuple[Schedule[Stage], Schedule[Array]]:
        u = window.inputs
        stages = self.stages.map(
            lambda s: Stage(_cut(s.A, x, x), _cut(s.B, x, u), _cut(s.Q, x, x), _cut(s.S, x, u), _cut(s.R, u, u))
        )
        return stages, self.E.map(lambda E: _cut(E, x, window.channels))


def _cut(matrix: Mat, rows: Array, columns: Array) -> Array:
    block = np.zeros((len(rows), len(columns)))
    if block.size and matrix.nnz:
        at, owners = entries_of(matrix, columns)
        found = matrix.indices[at]
        places = np.minimum(np.searchsorted(rows, found), len(rows) - 1)
        inside = rows[places] == found
        block[places[inside], owners[inside]] = matrix.data[at[inside]]
    return block
