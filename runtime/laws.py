"""Control laws in coefficients. A law maps the measurements of each step, one run in each column, to the inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from ..compiler.limits import require
from ..compiler.matrices import Mat, compact, dense, identity, nonzeros, zeros
from ..compiler.program import Program
from ..dsl.expressions import Array
from . import direct
from .direct.riccati import densified, stages_of
from .maps import FourMaps, Gains, Latecomers, Maps, Observer, Patches, Youla

Run: TypeAlias = Callable[[int, Array], Array]  # the step and its measurements give the inputs; it may have a memory
Law: TypeAlias = Callable[[], Run]  # each call starts a run afresh


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A time-invariant law: ξ[t+1] = A ξ[t] + B y[t] and u[t] = C ξ[t] + D y[t], from ξ[0] = 0."""

    A: Mat
    B: Mat
    C: Mat
    D: Mat

    def __call__(self) -> Run:
        memory: Array | None = None

        def run(t: int, y: Array) -> Array:
            nonlocal memory
            old = np.zeros((self.A.shape[0], y.shape[1])) if memory is None else memory
            memory = self.A @ old + self.B @ y
            return np.asarray(self.C @ old + self.D @ y)

        return run


def law_of(program: Program, maps: Maps) -> Law:
    """The controller that realizes the maps."""
    if isinstance(maps, FourMaps):
        return _sensed_fir(maps)
    if isinstance(maps, Youla):
        return lambda: _internal_model(program, maps)
    if isinstance(maps, Observer):
        return lambda: maps.start(program)
    if isinstance(maps, Patches) and program.model.fir:
        return _state_fir(program, maps)
    if isinstance(maps, Gains) or (program.quadratic and direct.is_lqr(program)):
        K = (maps if isinstance(maps, Gains) else direct.lqr_gains(program)).K
        return lambda: lambda t, x: -(K[t] @ x)
    placed = program.patterns.xw or any(rule.kind != "delay" for rule in program.model.structure)
    rest, explain = None if placed else direct.lqr_gains(program), _explainer(program)
    return lambda: _disturbance_feedback(program, maps, explain, rest)


def left_inverse(E: Mat) -> Mat:
    """E⁺, which finds the strike that best explains a change of the state."""
    gram = E.T @ E
    diagonal = gram.diagonal()
    if nonzeros(gram) == np.count_nonzero(diagonal):
        return compact(sparse.diags_array(1 / np.where(diagonal > 0, diagonal, np.inf)) @ E.T)
    require(4.0 * E.shape[0] * E.shape[1], "telling the disturbances apart")
    norms = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return np.linalg.pinv(dense(E) / norms, rcond=1e-7) / norms[:, None]


def _explainer(program: Program) -> Callable[[int, Array], Array]:
    """From a surprise in the state at some time to the strikes that explain it."""
    known: dict[tuple[int, bool], Callable[[Array], Array]] = {}

    def explain(t: int, surprise: Array) -> Array:
        striking, weights = program.striking(t), np.zeros((program.sizes[2], surprise.shape[1]))
        if striking.any():
            if (key := (t * program.plant.E.varies, t == 0)) not in known:
                E = program.plant.E(t).select(striking)
                # White noise that is added as it is has orthonormal channels, up to the truncation of the basis.
                plain = len(E.products) == 1 and not E.products[0].paired and not nonzeros(E.plain)
                plain = plain and not nonzeros(E.products[0].left - identity(E.shape[0]))
                gain = E.products[0].right.data[0] ** 2 if plain else 1
                known[key] = (lambda x: E.tdot(x) / gain) if plain else left_inverse(E.matrix()).__matmul__
            weights[striking] = known[key](surprise)
        return weights

    return explain


def _disturbance_feedback(
    program: Program, maps: Maps, explain: Callable[[int, Array], Array], rest: Gains | None
) -> Run:
    """Read each strike off the state, and add up the responses to all of them so far.

    What no disturbance of the model explains goes to the LQR gains `rest`, after the longest delay. Under a radius or
    a speed there are none, since it has no source to measure a distance from.
    """
    plant, planned, pattern = program.plant, dict[str, Array](), program.patterns.uw
    late = Latecomers(program, int(pattern.starts.data.max()) - 1 if pattern and rest else 0)

    def run(t: int, x: Array) -> Array:
        surprise = x - planned.get("next", 0)
        future_x, future_u = maps.respond(program, explain(t, surprise), t)
        unknown = late.add(t, surprise - future_x[0])
        if t:
            future_x, future_u = future_x + planned["x"][1:], future_u + planned["u"][1:]
        u = future_u[0] - (rest.K[t] @ (x - future_x[0] - unknown) if rest else 0)
        planned.update(x=future_x, u=future_u, next=plant.A(t) @ x + plant.B(t).dot(u))
        return np.asarray(u)

    return run


def _internal_model(program: Program, maps: Youla) -> Run:
    """u = Φuy (y − what the inputs so far have done to y), which is K = Φuy − Φux Φxx⁻¹ Φxy."""
    plant, surprises, moved = program.plant, list[Array](), dict[str, Array]()

    def run(t: int, y: Array) -> Array:
        x = moved.get("x", np.zeros((program.sizes[0], y.shape[1])))
        surprises.append(y - plant.C(t) @ x)
        u = np.tensordot(maps.uy[t, :, : t + 1], np.array(surprises), 2)
        moved["x"] = plant.A(t) @ x + plant.B(t).dot(u)
        return u

    return run


def taps(program: Program, maps: Patches) -> tuple[list[Mat], list[Mat]]:
    """Φx and Φu of a `fir` solution, lag by lag, as sparse as their windows."""
    (n, m, p, _), lags = program.sizes, program.lags()
    if any(patch.x is None or patch.frame is not None for patch in maps.patches):
        x, u = maps.respond(program, np.eye(p))
        return list(x[:lags]), list(u)

    def assemble(blocks: list[tuple[Array, Array, Array]], size: int) -> list[Mat]:
        data = np.concatenate([values[:lags].reshape(lags, -1) for values, _, _ in blocks], axis=1)
        rows = np.concatenate([np.repeat(rows, len(columns)) for _, rows, columns in blocks])
        columns = np.concatenate([np.tile(columns, len(rows)) for _, rows, columns in blocks])
        return [sparse.csr_array((entries, (rows, columns)), shape=(size, p)) for entries in data]

    states = [(q.x[0], np.arange(n) if q.states is None else q.states, q.channels) for q in maps.patches if q.x]
    return assemble(states, n), assemble([(q.u[0], q.inputs, q.channels) for q in maps.patches], m)


def _row(blocks: list[Mat], rows: int) -> Mat:
    return sparse.hstack([zeros(rows, 0), *map(sparse.csr_array, blocks)], format="csr")


def _delay_line(size: int, count: int) -> tuple[Mat, Mat]:
    """The matrices that move a memory of past vectors on by one step, and that put a new one first."""
    shift = sparse.eye_array(size * count, k=-size, format="csr") if count > 1 else zeros(size * count, size * count)
    return shift, sparse.csr_array(sparse.kron(np.eye(count, 1), identity(size))) if count else zeros(0, size)


def _state_fir(program: Program, maps: Patches) -> StateSpace:
    """The usual realization: ŵ = E⁺ (x − Σ Φx[l] ŵ[t−l]) over the lags from 1, and u = Σ Φu[l] ŵ[t−l]."""
    (n, m, p, _), (x, u) = program.sizes, taps(program, maps)
    inverse = sparse.csr_array(left_inverse(E := program.plant.E(0).matrix()))
    (shift, first), past_x, past_u = _delay_line(p, len(x) - 1), _row(x[1:], n), _row(u[1:], m)
    now_u, unexplained = sparse.csr_array(u[0]), identity(n) - sparse.csr_array(E @ inverse)
    if (
        program.patterns
        or program.approximate
        or abs(unexplained).max() < 1e-6
        or (K := _stationary_gain(program)) is None
    ):
        read = -inverse @ past_x
        return StateSpace(shift + first @ read, first @ inverse, past_u + now_u @ read, now_u @ inverse)
    # Some states lie beyond the disturbances' reach. The memory then also holds the predicted state, the strike is read
    # off the surprise, and a stabilizing gain sees to the rest.
    K, A, B = (sparse.csr_array(matrix) for matrix in (K, program.plant.A(0), program.plant.B(0).matrix()))
    answer = (now_u + K @ sparse.csr_array(E)) @ inverse
    C, D = _row([past_u + K @ past_x, -answer], m), answer - K
    return StateSpace(
        sparse.vstack([_row([shift, -first @ inverse], shift.shape[0]), B @ C]),
        sparse.vstack([first @ inverse, A + B @ D]),
        C,
        D,
    )


def _stationary_gain(program: Program) -> Array | None:
    stage = densified(stages_of(program)(0))
    Q, R = (matrix + 1e-6 * (np.abs(matrix).max() or 1) * np.eye(len(matrix)) for matrix in (stage.Q, stage.R))
    try:
        P = linalg.solve_discrete_are(stage.A, stage.B, Q, R)
    except (linalg.LinAlgError, ValueError):
        return None  # no gain stabilizes the plant
    return np.linalg.solve(R + stage.B.T @ P @ stage.B, stage.B.T @ P @ stage.A)


def _sensed_fir(maps: FourMaps) -> StateSpace:
    """K = Φuy − Φux Φxx⁻¹ Φxy, through β = −Φxx⁻¹ Φxy y. It is stable inside, whether the plant is or not."""
    (m, q), n, count = maps.uy[0].shape, maps.xx[0].shape[0], len(maps.uy) - 1
    (shift_b, first_b), (shift_y, first_y) = _delay_line(n, count), _delay_line(q, count)
    # The memory holds β[t], β[t−1], … and y[t−1], y[t−2], …
    from_b, from_y = _row([-tap for tap in maps.xx[1:]], n), _row([*(-tap for tap in maps.xy[2:]), zeros(n, q)], n)
    A = sparse.block_array([[shift_b + first_b @ from_b, first_b @ from_y], [None, shift_y]], format="csr")
    B = sparse.vstack([-first_b @ sparse.csr_array(maps.xy[1]), first_y], format="csr")
    return StateSpace(A, B, _row([*maps.ux[:-1], *maps.uy[1:]], m), maps.uy[0])


def gains_of(program: Program, law: Law, steps: int) -> Array:
    """K[t, τ], with u[t] = Σ K[t, τ] y[t − τ]: what the law does with each unit measurement."""
    (n, m, _, q), size = program.sizes, program.sizes[3 if program.sensed else 0]
    require(
        float(steps) ** 2 * m * size + 3.0 * steps * (n + q) * size,
        "the gains of all the steps",
        program.model.horizon_span,
    )
    K = np.zeros((steps, steps, m, size))
    for start in range(steps):
        run = law()
        for t in range(steps):
            u = run(t, np.eye(size) * (t == start))
            if t >= start:
                K[t, t - start] = u
    return K
