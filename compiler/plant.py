"""The plant in coefficients: x[t+1] = A x[t] + B u[t] + E w[t+1], y[t] = C x[t] + F w[t], x[0] = E w[0]."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from ..dsl.errors import Notice, Unsupported
from ..dsl.expressions import TIME, Expr
from ..dsl.model import Boundary, Equation, Model, Role
from ..dsl.terms import Term, expressions_of
from .bases.axis import Basis
from .bases.choice import Spaces
from .bases.nodal import Face
from .bases.trigonometric import Standing
from .boundary import Natural, classify, field_terms, split
from .columns import Columns
from .limits import require
from .mass import with_masses
from .matrices import Mat, blockwise, compact, identity, nonzeros, stack, zeros
from .operators import Assembler, Layout
from .sampling import System, euler_warning, sample_system

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Schedule(Generic[T]):
    """A value for each step, or one for all of them. Call it with the step."""

    items: tuple[T, ...]

    def __call__(self, t: int) -> T:
        return self.items[min(t, len(self.items) - 1)]

    @property
    def varies(self) -> bool:
        return len(self.items) > 1

    def map(self, function: Callable[[T], U]) -> Schedule[U]:
        return Schedule(tuple(map(function, self.items)))


@dataclass(frozen=True, eq=False)
class Plant:
    """E and F both have a column for every disturbance channel: E is zero for sensor noise, and F for the rest."""

    A: Schedule[Mat]
    B: Schedule[Columns]
    E: Schedule[Columns]  # by the time of the strike
    C: Schedule[Mat]
    F: Schedule[Mat]

    @property
    def varies(self) -> bool:
        return any(schedule.varies for schedule in (self.A, self.B, self.E, self.C, self.F))


@dataclass(frozen=True)
class Signals:
    """How the signals of each role are stacked."""

    x: Layout
    u: Layout
    w: Layout
    y: Layout

    @staticmethod
    def of(model: Model, spaces: Spaces) -> Signals:
        roles: tuple[Role, ...] = ("state", "input", "disturbance", "output")
        return Signals(*(Layout({s.name: spaces.of[s.name] for s in model.named(role)}) for role in roles))

    def holding(self, name: str) -> Layout:
        return next(layout for layout in (self.x, self.u, self.w, self.y) if name in layout.spaces)


def over_time(model: Model, terms: Iterable[Term], count: int, build: Callable[[float], T]) -> Schedule[T]:
    """What `build` gives at the time of each step, or just once if none of the terms changes."""
    varying = next((term for term in terms if term.varies_in_time), None)
    if varying and model.fir:
        raise Unsupported(
            "a `fir` controller needs a model that does not change with time", varying.span, "use a finite horizon"
        )
    return Schedule(tuple(build(t * (model.step.length if model.step else 1)) for t in range(count if varying else 1)))


def rows_of(
    assembler: Assembler, equations: Iterable[Equation], targets: Layout, sources: Layout, time: float
) -> Columns:
    """The equations, one below the other, as a map from the sources."""
    total = Columns(zeros(targets.size, sources.size))
    for equation in equations:
        block = assembler.block(equation.terms, sources, targets.spaces[equation.target], time)
        total += block if len(targets.spaces) == 1 else block.then(targets.picker(equation.target).T.tocsr())
    return total


@dataclass(frozen=True)
class _WeakForm:
    """The dynamics, tested with the functions that meet the boundary conditions; `boundary` explains x = V ξ + L d."""

    model: Model
    masses: dict[str, Term]
    signals: Signals
    assembler: Assembler

    @functools.cached_property
    def drivers(self) -> Layout:
        return Layout({**self.signals.u.spaces, **self.signals.w.spaces})

    @functools.cached_property
    def boundaries(self) -> tuple[list[Boundary], list[Natural]]:
        essential, natural = classify(self.model)
        return [boundary for boundary in essential if not _built_in(self.model, boundary, self.signals.x)], natural

    @functools.cached_property
    def projection(self) -> tuple[Mat, Mat, Mat, Mat] | None:
        """V; what takes a right-hand side, and what takes a state, to ξ; and what takes boundary values to L."""
        x = self.signals.x
        if not (self.boundaries[0] or self.masses):
            return None
        V, inverse = split(self._conditions(x, 0)) if self.boundaries[0] else (identity(x.size), zeros(x.size, 0))
        if not self.masses:
            return V, V.T, V.T, inverse
        weights = [
            Equation(e.target, (self.masses.get(e.target, Term(e.target, (), e.span)),), e.span)
            for e in self.model.dynamics
        ]
        M = rows_of(self.assembler, weights, x, x, 0).matrix()
        tests = blockwise(V.T @ M @ V, lambda blocks: [np.linalg.inv(blocks)])[0] @ V.T
        return V, tests, tests @ M, inverse - V @ (tests @ (M @ inverse))

    def _on_face(self, boundary: Boundary, name: str, sources: Layout, time: float) -> Columns:
        """A condition, tested with the functions that a field has along the face."""
        basis, domain = self.signals.x.spaces[name], self.model.domain
        assert isinstance(basis, Basis) and domain is not None
        end = domain.box[boundary.axis][boundary.side]
        return self.assembler.block(boundary.terms, sources, basis.replace(boundary.axis, Face(end, end)), time)

    def _conditions(self, sources: Layout, time: float) -> Mat:
        blocks = [self._on_face(b, field_terms(self.model, b)[0].signal, sources, time) for b in self.boundaries[0]]
        return stack([zeros(0, sources.size), *(block.matrix() for block in blocks)])

    def _right_side(self, sources: Layout, time: float) -> Columns:
        total = rows_of(self.assembler, self.model.dynamics, self.signals.x, sources, time)
        for flux in self.boundaries[1]:
            trace = replace(flux.boundary, terms=(Term(flux.target, (), flux.boundary.span),))
            adjoint = self._on_face(trace, flux.target, self.signals.x, time).matrix().T
            total += self._on_face(flux.boundary, flux.target, sources, time).then(adjoint)
        return total

    def rate(self, time: float) -> System:
        """dξ/dt, from ξ and from the inputs and disturbances."""
        A, B = self._right_side(self.signals.x, time).matrix(), self._right_side(self.drivers, time)
        if not self.projection:
            return A, B
        V, tests, _, inverse = self.projection
        return compact(tests @ A @ V), (B + Columns(A @ (inverse @ -self._conditions(self.drivers, time)))).then(tests)

    def step(self, time: float, changing: list[Expr]) -> System:
        """x[t+1], from x[t] and from the inputs and disturbances."""
        model = self.model
        if model.step:
            A, B = sample_system(self.rate, model.step, time, changing, model.tolerance)
        else:
            A, B = self._right_side(self.signals.x, time).matrix(), self._right_side(self.drivers, time)
        if changing:
            require(float(model.horizon) * nonzeros(A), "the matrices of all the steps", model.horizon_span)
        if not self.projection:
            return A, B
        V, tests, coordinates, inverse = self.projection
        A, B = (A @ coordinates, B) if model.step else (tests @ A, B.then(tests))
        lifting = inverse @ -self._conditions(self.drivers, time + (model.step.length if model.step else 0))
        return compact(V @ A), B.then(V) + Columns(compact(lifting))


def assemble_plant(model: Model, signals: Signals, assembler: Assembler) -> tuple[Plant, tuple[Notice, ...]]:
    weak = _WeakForm(*with_masses(model), signals, assembler)
    terms = [t for equation in model.dynamics for t in equation.terms] + [t for b in model.boundaries for t in b.terms]
    changing = [e for term in terms for primitive in term.chain for e in expressions_of(primitive) if e.has(TIME)]
    steps = over_time(model, terms, model.horizon, lambda time: weak.step(time, changing))
    strikes = steps.map(lambda system: system[1].select(slice(signals.u.size, None)).settled())
    sensed = [term for equation in model.outputs for term in equation.terms]
    read = functools.partial(rows_of, assembler, model.outputs, signals.y)
    plant = Plant(
        A=steps.map(lambda system: system[0]),
        B=steps.map(lambda system: system[1].select(slice(signals.u.size)).settled()),
        E=Schedule(strikes.items[:1] + strikes.items) if changing else strikes,
        C=over_time(model, sensed, model.horizon + 1, lambda time: read(signals.x, time).matrix()),
        F=over_time(model, sensed, model.horizon + 1, lambda time: read(signals.w, time).matrix()),
    )
    notice = euler_warning(weak.rate(0)[0], model.step) if model.step and model.step.scheme == "euler" else None
    return plant, (notice,) if notice else ()


def _built_in(model: Model, boundary: Boundary, states: Layout) -> bool:
    """Whether every function of the basis meets the condition already."""
    own = field_terms(model, boundary)
    if not own:
        raise Unsupported("a boundary condition must hold a field of the state", boundary.span)
    basis = states.spaces[own[0].signal]
    return isinstance(basis, Basis) and isinstance(basis.axes[boundary.axis], Standing)
