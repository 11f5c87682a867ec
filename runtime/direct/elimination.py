"""State feedback with the state eliminated: one Gram matrix serves every disturbance and every strike time."""

from __future__ import annotations

import numpy as np

from ...compiler.lifting import Moments
from ...compiler.matrices import dense
from ...compiler.program import Program, Window
from ...dsl.expressions import Array
from ..maps import Gains, Patch
from .algebra import Hessian

CANCELLATION = 1e7  # the open-loop energy may be this many times the optimum before too few digits are left


def trustworthy(moments: Moments, total: float, lags: int) -> bool:
    """Whether the optimum survives the subtraction that gives it, and the Hessian the growth of the plant."""
    peaks = np.diag(moments.GG).reshape(lags, -1).max(axis=1, initial=0)
    grows = peaks[lags // 2] > 0 and peaks[0] > np.sqrt(CANCELLATION) * 10 * peaks[lags // 2]
    return bool(np.isfinite(total) and moments.energy <= CANCELLATION * total and not grows)


def eliminate(program: Program, moments: Moments, window: Window) -> tuple[Patch, float]:
    """The best inputs within a window of the program that the moments belong to, and the energy that they save."""
    (_, m, p, _), lags = program.sizes, program.lags()
    times, channels = program.strikes
    column = np.full((program.last + 1, p), -1)
    column[times, channels] = np.arange(len(times))
    first = np.zeros(m, dtype=int)
    if program.patterns.uw:
        rows, starts = program.patterns.uw.column(window.channels[0])
        first[rows] = starts
    first = first[window.inputs]
    rows = np.arange(lags)[:, None] * m + window.inputs
    # When all the inputs start together, the Hessian of a later strike is a trailing block of the first one's.
    shared = Hessian(moments.GG[np.ix_(rows.ravel(), rows.ravel())]) if len(set(first)) <= 1 else None
    inputs, saved = {}, 0.0
    for strike in map(int, np.unique(times)):
        columns = column[strike, window.channels]
        free = np.arange(lags - strike)[:, None] >= first
        at = rows[strike:][free]
        pull = moments.GF[np.ix_(at, columns)] * (columns >= 0)
        best = -(shared or Hessian(moments.GG[np.ix_(at, at)])).solve(pull)
        inputs[strike] = np.zeros((*free.shape, len(columns)))
        inputs[strike][free] = best
        saved -= float(np.vdot(best, pull))
    return Patch(window.channels, window.inputs, inputs), saved


def gains(program: Program, moments: Moments) -> Gains:
    """The LQR gains, with no matrix of states by states: one run of the plant and one of its adjoint for each step."""
    (n, m, _, _), lags, plant = program.sizes, program.lags(), program.plant
    (C, D), hessian = program.weighted(), Hessian(moments.GG)
    costs = [(C(t).T @ C(t), C(t).T @ D(t)) for t in range(lags + 1 if program.varies else 1)]
    B, found = plant.B.map(lambda B: dense(B.matrix())), []
    for start in range(lags):
        u: Array = hessian.solve(np.eye(m * (lags - start), m)).reshape(-1, m, m)
        x = [B(start) @ u[0]]
        for t in range(start + 1, lags):
            x.append(plant.A(t) @ x[-1] + B(t) @ u[t - start])
        adjoint = costs[-1][0] @ x.pop() if not program.model.fir else np.zeros_like(x.pop())
        for t in reversed(range(start, lags)):
            Q, S = costs[t if program.varies else 0]
            adjoint = plant.A(t).T @ adjoint
            if t > start:
                adjoint += Q @ x.pop()
            if S.size:
                adjoint += S @ u[t - start]
        found.append(adjoint.reshape(n, m).T)
    return Gains(tuple(found))
