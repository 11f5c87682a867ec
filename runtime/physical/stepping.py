"""One step of a continuous-time model under its own scheme."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre

from ...dsl.errors import NotConverged
from ...dsl.expressions import TIME, Array, evaluate, switches
from ...dsl.model import Step
from ...dsl.terms import expressions_of
from .generator import Generator
from .modes import Blocks, Dense, Form, Map, choose_form
from .operators import Values
from .survey import crossings, distinct

Forcing: TypeAlias = Callable[[float], Array]

STIFF = 100.0  # the spectral radius times the step, beyond which implicit substeps are cheaper
TINY = 30  # states for which the stages are cheapest solved all at once
WORK = 2e9  # samples that may pass through the generator over the horizon: about a minute
OVERHEAD = 10_000  # the cost of one call, in samples


def _radau(stages: int) -> tuple[Array, Array]:
    """The nodes and the matrix of the Radau IIA method; with one stage it is the backward Euler step."""
    roots = legendre.legroots([0] * (stages - 1) + [-1, 1])
    polynomials = np.linalg.inv(legendre.legvander(roots, stages - 1))
    return (roots + 1) / 2, legendre.legvander(roots, stages) @ legendre.legint(polynomials, lbnd=-1) / 2


class Stepper:
    def __init__(self, generator: Generator, step: Step, level: int) -> None:
        self.generator, self.step, self.length = generator, step, step.length
        self.tolerance = max(1e-6 * 0.2**level, 1e-9)
        model = generator.model
        terms = [term for equation in model.dynamics for term in equation.terms]
        terms += [term for boundary in model.boundaries for term in boundary.terms]
        self.varies = any(term.varies_in_time for term in terms)
        self.drifts = any(term.varies_in_time for term in terms if term.signal in generator.shapes)
        expressions = {e for term in terms for primitive in term.chain for e in expressions_of(primitive)}
        self.switches = [s for e in expressions for s in switches(e) if s.free_symbols == {TIME}]
        self._substeps, self._work = 0, 0.0
        self._resolvents: dict[complex, Map] = {}
        self._frozen: tuple[float, Form, bool] | None = None

    def __call__(self, rows: Array, held: Values, t: int) -> Array:
        """The state after step t, over which the inputs and disturbances are `held`."""
        generator, start, length, batch = self.generator, t * self.length, self.length, len(rows)
        self._work = 0.0
        if self.step.scheme == "euler":
            return rows + length * generator.rate({**generator.unpack(rows), **held}, start, batch)
        if self.step.scheme == "backward_euler":
            return self._solve(rows + length * generator.rate(held, start + length, batch), length, start + length)
        if self.step.scheme == "crank_nicolson":
            rates = generator.rate({**generator.unpack(rows), **held}, start, batch)
            rates = rates + generator.rate(held, start + length, batch)
            return self._solve(rows + length / 2 * rates, length / 2, start + length)
        if self.varies:
            return self._integrate(rows, lambda time: generator.rate(held, time, batch), start)
        forcing = generator.rate(held, 0.0, batch)
        if self.flow is None:
            return self._integrate(rows, lambda _: forcing, start)
        return np.asarray((self.flow[0](rows) + (self.flow[1](forcing) if held else 0)).real)

    @cached_property
    def flow(self) -> tuple[Map, Map] | None:
        """The exact step in closed form, where there is one."""
        if self.varies or self.step.scheme != "exact":
            return None
        form, exact = self._form(0.0)
        return form.flow(self.length) if exact and isinstance(form, Blocks) else None

    def _form(self, time: float) -> tuple[Form, bool]:
        time = time if self.drifts else 0.0
        if self._frozen is None or self._frozen[0] != time:
            self._frozen, self._resolvents = (time, *choose_form(self.generator, time)), {}
        return self._frozen[1:]

    def _resolvent(self, form: Form, shift: complex) -> Map:
        if shift not in self._resolvents:
            if len(self._resolvents) >= 6:
                del self._resolvents[next(iter(self._resolvents))]
            self._resolvents[shift] = form.resolvent(shift if shift.imag else shift.real)
        return self._resolvents[shift]

    def _apply(self, rows: Array, time: float) -> Array:
        self._spend(1)
        return self.generator(rows, time)

    def _spend(self, calls: int) -> None:
        """Count the work of a step, for a batch of two, and give up when the horizon would take too long."""
        self._work += calls * (2 * self.generator.size + OVERHEAD)
        if self._work * min(self.generator.model.horizon, 30) > WORK:
            raise NotConverged("the simulator would take too long to follow these dynamics in time", self.step.span)

    def _solve(self, right: Array, shift: float, time: float) -> Array:
        """The solution of (I - shift A(time)) x = right."""
        form, exact = self._form(time)
        return np.asarray(self._stages(right[None], np.array([[shift]]), [time], form, exact)[0])

    def _stages(self, right: Array, matrix: Array, times: list[float], form: Form, exact: bool) -> Array:
        """The solution of Y[i] - Σ matrix[i, j] A(times[j]) Y[j] = right[i]."""
        shifts, vectors = np.linalg.eig(matrix)
        inverse = np.linalg.inv(vectors)

        def precondition(stages: Array) -> Array:
            total = np.zeros(stages.shape)
            for shift, row, column in zip(shifts, inverse, vectors.T, strict=True):
                if shift.imag >= 0:  # the other of a conjugate pair doubles the real part
                    mixed = np.tensordot(row if shift.imag else row.real, stages, 1)
                    solved = self._resolvent(form, complex(shift))(mixed)
                    total += np.multiply.outer(column * (2 if shift.imag else 1), solved).real
            return total

        if exact:
            self._spend(len(times))
            return precondition(right)
        from scipy.sparse.linalg import LinearOperator, gmres

        def operator(flat: Array) -> Array:
            stages = flat.reshape(right.shape)
            rates = np.array([self._apply(stage, time) for stage, time in zip(stages, times, strict=True)])
            return precondition(stages - np.tensordot(matrix, rates, 1)).ravel()

        guess = precondition(right)
        sizes = np.abs(guess).max(axis=(0, 2), keepdims=True) + 1e-300  # each member gets the same relative accuracy
        system = LinearOperator((right.size, right.size), operator, dtype=float)
        restart = min(60, max(10, 50_000_000 // right.size))
        solution, failed = gmres(system, (guess / sizes).ravel(), rtol=self.tolerance / 30, restart=restart, maxiter=6)
        if failed:
            raise NotConverged("the simulator's implicit step did not converge", self.step.span)
        return np.asarray(solution.reshape(right.shape) * sizes)

    @cached_property
    def _stiffness(self) -> float:
        """The spectral radius of the generator times the step, by power iteration."""
        radius = 0.0
        for time in self.generator.grid.scene.times if self.drifts else (0.0,):
            rows, gains = np.random.default_rng(0).standard_normal((1, self.generator.size)), []
            for _ in range(16):
                rows = self.generator(rows, time)
                gains.append(float(np.linalg.norm(rows)))
                rows = rows / (gains[-1] or 1)
            radius = max(radius, math.prod(gain ** (1 / 6) for gain in gains[-6:]))
        return 1.2 * radius * self.length

    def _integrate(self, rows: Array, forcing: Forcing, start: float) -> Array:
        """Substeps, more and more of them until two counts agree."""
        stiff = self._stiffness > STIFF
        if not self._substeps:
            swings = self._form(start + self.length / 2)[0].frequency(self.length) * self.length if stiff else 0
            # An implicit method silently damps what oscillates much faster than its substep.
            self._substeps = max(2, math.ceil(swings / 8 if stiff else self._stiffness / 2.5))
        cuts = self._cuts(start)

        def advance(count: int) -> Array:
            state = rows
            for begin, end in itertools.pairwise(cuts):
                pieces = math.ceil(count * (end - begin) / self.length - 1e-9)
                length = (end - begin) / pieces if len(cuts) > 2 else self.length / pieces
                for time in begin + length * np.arange(pieces):
                    if stiff:
                        state = self._implicit(state, forcing, time, length, start + self.length / 2)
                    else:
                        state = self._explicit(state, forcing, time, length)
            return state

        coarse = advance(self._substeps)
        while True:
            count = math.ceil(1.5 * self._substeps)
            fine = advance(count)
            # Both methods are of order four or more, so the finer result errs by a quarter of the difference.
            error, size = np.linalg.norm(fine - coarse, axis=1) / 4, np.linalg.norm(fine, axis=1)
            if (
                np.isfinite(size).all()
                and (error <= self.tolerance * (size + 1e-3 * np.linalg.norm(rows, axis=1))).all()
            ):
                return fine
            coarse, self._substeps, self._work = fine, count, self._work / 2

    def _cuts(self, start: float) -> Array:
        """The ends of the step, and between them the times at which a coefficient switches."""
        scan = start + self.length * np.linspace(1e-8, 1 - 1e-8, 257)
        found = [crossings(lambda _, time, s=s: evaluate(s, {TIME: time}), 1, scan)[1] for s in self.switches]  # type: ignore[misc]
        return distinct(np.concatenate([[start, start + self.length], *found]), 1e-9 * self.length)

    @staticmethod
    def _inside(start: float, length: float, shares: Array) -> list[float]:
        """Times that keep just clear of the ends of a substep, where a coefficient may jump."""
        return [float(time) for time in start + length * np.clip(shares, 1e-9, 1 - 1e-9)]

    def _explicit(self, rows: Array, forcing: Forcing, start: float, length: float) -> Array:
        """The classical Runge-Kutta step."""
        shares, rate, total = np.array([0, 0.5, 0.5, 1]), np.zeros(()), rows
        for share, time, weight in zip(shares, self._inside(start, length, shares), (1, 2, 2, 1), strict=True):
            rate = self._apply(rows + share * length * rate, time) + forcing(time)
            total = total + weight * length / 6 * rate
        return total

    def _implicit(self, rows: Array, forcing: Forcing, start: float, length: float, frozen: float) -> Array:
        """The Radau IIA step of order nine."""
        shares, matrix = RADAU
        times = self._inside(start, length, shares)
        right = rows + np.tensordot(length * matrix, np.array([forcing(time) for time in times]), 1)
        if self.drifts and self.generator.size <= TINY:
            self._spend(len(times))
            blocks = np.array([Dense(self.generator, time).blocks for time in times])
            system = np.eye(right[:, 0].size) - np.einsum("ij,jkl->ikjl", length * matrix, blocks).reshape(
                right[:, 0].size, -1
            )
            return np.linalg.solve(system, np.hstack(list(right)).T).T[:, -self.generator.size :]
        form, exact = self._form(frozen)
        return np.asarray(self._stages(right, length * matrix, times, form, exact and not self.drifts)[-1])


RADAU = _radau(5)
