"""The plant in coefficients: x[t+1] = A x[t] + B u[t] + E w[t+1], y[t] = C x[t] + F w[t], x[0] = E w[0]."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from scipy import sparse

from ..dsl.errors import Notice, Unsupported
from ..dsl.model import Boundary, Equation, Model, Role
from ..dsl.terms import Term
from .bases.axis import Basis
from .bases.choice import Spaces
from .bases.nodal import Face
from .bases.trigonometric import Standing
from .boundary import classify, field_terms, split
from .columns import Columns
from .limits import require
from .matrices import Mat, compact, nonzeros, zeros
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


def assemble_plant(model: Model, signals: Signals, assembler: Assembler) -> tuple[Plant, tuple[Notice, ...]]:
    drivers = Layout({**signals.u.spaces, **signals.w.spaces})
    essential, natural = classify(model)
    essential = [boundary for boundary in essential if not _built_in(model, boundary, signals.x)]
    terms = [term for statement in (*model.dynamics, *model.boundaries) for term in statement.terms]
    varying = any(term.varies_in_time for term in terms)

    def on_face(boundary: Boundary, name: str, sources: Layout, time: float) -> Columns:
        """A condition, tested with the functions that a field has along the face."""
        basis = signals.x.spaces[name]
        assert isinstance(basis, Basis) and model.domain is not None
        end = model.domain.box[boundary.axis][boundary.side]
        return assembler.block(boundary.terms, sources, basis.replace(boundary.axis, Face(end, end)), time)

    def conditions(sources: Layout, time: float) -> Mat:
        blocks = [on_face(b, field_terms(model, b)[0].signal, sources, time).matrix() for b in essential]
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")

    V, inverse = split(conditions(signals.x, 0)) if essential else (None, None)

    def lifting(time: float) -> Mat:
        return compact(-inverse @ conditions(drivers, time))

    def rate(time: float) -> System:
        """The right-hand side, for the part of the state that meets the homogeneous conditions."""
        both = [rows_of(assembler, model.dynamics, signals.x, sources, time) for sources in (signals.x, drivers)]
        for force in natural:
            trace = replace(force.boundary, terms=(Term(force.target, (), force.boundary.span),))
            adjoint = on_face(trace, force.target, signals.x, time).matrix().T
            for k, sources in enumerate((signals.x, drivers)):
                both[k] += on_face(force.boundary, force.target, sources, time).then(adjoint)
        A, B = both[0].matrix(), both[1]
        if V is None:
            return A, B
        return compact(V.T @ A @ V), (B + Columns(A @ lifting(time)) if model.step else B).then(V.T)

    def step(time: float) -> System:
        A, B = sample_system(rate, model.step, time, varying, model.tolerance) if model.step else rate(time)
        if varying:
            require(float(model.horizon) * nonzeros(A), "the matrices of all the steps", model.horizon_span)
        if V is None:
            return A, B
        if not model.step:
            # A `next` equation reads all of the old state, its boundary values included.
            A = V.T @ rows_of(assembler, model.dynamics, signals.x, signals.x, time).matrix()
            return compact(V @ A), B.then(V) + Columns(lifting(time))
        return compact(V @ A @ V.T), B.then(V) + Columns(lifting(time + model.step.length))

    steps = over_time(model, terms, model.horizon, step)
    strikes = steps.map(lambda system: system[1].select(slice(signals.u.size, None)).settled())
    sensed = [term for equation in model.outputs for term in equation.terms]
    read = functools.partial(rows_of, assembler, model.outputs, signals.y)
    plant = Plant(
        A=steps.map(lambda system: system[0]),
        B=steps.map(lambda system: system[1].select(slice(signals.u.size)).settled()),
        E=Schedule(strikes.items[:1] + strikes.items) if varying else strikes,
        C=over_time(model, sensed, model.horizon + 1, lambda time: read(signals.x, time).matrix()),
        F=over_time(model, sensed, model.horizon + 1, lambda time: read(signals.w, time).matrix()),
    )
    notice = euler_warning(rate(0)[0], model.step) if model.step and model.step.scheme == "euler" else None
    return plant, (notice,) if notice else ()


def _built_in(model: Model, boundary: Boundary, states: Layout) -> bool:
    """Whether every function of the basis meets the condition already."""
    own = field_terms(model, boundary)
    if not own:
        raise Unsupported("a boundary condition must hold a field of the state", boundary.span)
    basis = states.spaces[own[0].signal]
    return isinstance(basis, Basis) and isinstance(basis.axes[boundary.axis], Standing)
