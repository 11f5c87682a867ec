"""Forms of the generator in which functions of it are cheap: one dense block, or a small block for each mode."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ...dsl.errors import NotConverged
from ...dsl.expressions import Array
from ...dsl.model import Model
from ...dsl.terms import Matrix, Scale
from .axes import Uniform, along, upright
from .chains import is_local, local_terms, order
from .generator import Generator
from .grid import Grid

Map: TypeAlias = Callable[[Array], Array]

SMALL = 500
LARGEST_DENSE = 2500
WORST_CONDITION = 1e6  # of the eigenvectors of one axis


class Form:
    """The generator at one time, or an approximation of it for a preconditioner. The crudest is zero."""

    def resolvent(self, shift: complex) -> Map:
        """The inverse of I - shift A."""
        return lambda rows: rows

    def frequency(self, length: float) -> float:
        """An oscillation that outlives a step of this length, and that a time integrator must not overlook."""
        return 0.0


class Blocks(Form):
    """A stack of square blocks, in coordinates that `function` enters and leaves."""

    blocks: Array

    def function(self, blocks: Array) -> Map:
        raise NotImplementedError

    def resolvent(self, shift: complex) -> Map:
        shifted = np.eye(self.blocks.shape[-1]) - shift * self.blocks
        return self.function(1 / shifted if shifted.shape[-1] == 1 else np.linalg.inv(shifted))

    def flow(self, length: float) -> tuple[Map, Map]:
        """exp(length A) and the integral of exp(s A) up to that length."""
        if self.blocks.shape[-1] == 1:
            z = length * self.blocks
            integral = length * np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)
            return self.function(np.exp(z)), self.function(integral)
        # Scaling and squaring of exp - I, which keeps the slow modes' digits however stiff the others are.
        identity = np.eye(self.blocks.shape[-1])
        doublings = max(0, math.ceil(math.log2(length * np.abs(self.blocks).sum(axis=-1).max() + 1e-300)) + 4)
        small, integral = self.blocks * (length / 2**doublings), identity
        for power in range(9, 1, -1):
            integral = identity + small @ integral / power
        growth, integral = small @ integral, integral * (length / 2**doublings)
        for _ in range(doublings):
            growth[np.abs(growth) < 1e-100] = integral[np.abs(integral) < 1e-100] = 0  # denormals are very slow
            growth, integral = 2 * growth + growth @ growth, 2 * integral + growth @ integral
        return self.function(identity + growth), self.function(integral)

    def _frequencies(self, length: float) -> Array:
        rates = self.blocks.ravel() if self.blocks.shape[-1] == 1 else np.linalg.eigvals(self.blocks).ravel()
        return np.sort(np.append(rates.imag[(rates.real * length > -15) & (rates.imag * length > 1e-6)], 0.0))

    def frequency(self, length: float) -> float:
        # The spectrum of a field has no gaps: whoever follows its first few modes finds out about the next.
        return float(self._frequencies(length)[:5][-1])


class Dense(Blocks):
    def __init__(self, generator: Generator, time: float) -> None:
        self.blocks, self.finite = generator(np.eye(generator.size), time).T, not generator.grid.axes

    def function(self, blocks: Array) -> Map:
        return lambda rows: rows @ blocks.T

    def frequency(self, length: float) -> float:
        return float(self._frequencies(length)[-1]) if self.finite else super().frequency(length)


class Sparse(Form):
    """The matrix of a model without fields."""

    def __init__(self, generator: Generator, time: float) -> None:
        from scipy import sparse

        identity = sparse.eye_array(generator.size, format="csr")
        self.matrix: Any = 0 * identity
        picks = {name: identity[at[0]] for name, at in generator.unpack(np.arange(generator.size)[None]).items()}
        for equation in generator.model.dynamics:
            for term in (term for term in equation.terms if term.signal in picks):
                block = picks[term.signal]
                for primitive in term.chain:
                    if isinstance(primitive, Matrix):
                        block = primitive.entries @ block
                    elif isinstance(primitive, Scale):
                        block = block * float(generator.operators.samples(primitive, time))
                self.matrix = self.matrix + picks[equation.target].T @ block

    def resolvent(self, shift: complex) -> Map:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        factors = splu(sparse.csc_array(sparse.eye_array(self.matrix.shape[0]) - shift * self.matrix))
        return lambda rows: factors.solve(rows.T).T

    def frequency(self, length: float) -> float:
        # Opposite signs across the diagonal make an oscillator, whatever the units of its two states.
        return math.sqrt(max(-self.matrix.multiply(self.matrix.T).min(), 0.0))


class Separated(Blocks):
    """Fast diagonalization: the differential part as a sum over the axes, with coefficients from the centre lines."""

    def __init__(self, generator: Generator, time: float) -> None:
        self.generator, grid, model = generator, generator.grid, _differential_part(generator.model)
        self.names = [signal.name for signal in model.named("state")]
        count, dimensions = len(self.names), len(grid.axes)

        def along_only(kept: int | None) -> Array:
            axes = tuple(a if i == kept else Uniform(a.low, a.high, "periodic", 1) for i, a in enumerate(grid.axes))
            thin = Grid(axes, grid.scene)
            return Dense(Generator(model, thin), time).blocks.reshape(count, thin.size, count, thin.size).swapaxes(1, 2)

        centre = along_only(None)
        self.blocks = centre[:, :, 0, 0]
        self.bases: list[list[tuple[Array, Array]]] = []  # by axis and field: the modes and their inverse
        for index, axis in enumerate(grid.axes):
            matrix = along_only(index) - centre * np.eye(axis.size)
            sources = [self._source(model, name, index) for name in self.names]
            found = {source: _eigenvectors(matrix[source], axis.weights) for source in set(sources)}
            self.bases.append([found[source] for source in sources])
            diagonal = np.zeros((axis.size, count, count), np.result_type(*(modes for modes, _ in found.values())))
            for row, column in np.ndindex(count, count):
                if sources[row] == sources[column]:
                    modes, inverse = found[sources[row]]
                    diagonal[:, row, column] = np.einsum("ij,ji->i", inverse @ matrix[row, column], modes)
            self.blocks = self.blocks + diagonal[upright(np.arange(axis.size), index, dimensions)]
        for row, column in np.ndindex(count, count):  # fields with different modes cannot be coupled mode by mode
            if any(bases[row] is not bases[column] for bases in self.bases):
                self.blocks[..., row, column] = 0

    def _source(self, model: Model, name: str, axis: int) -> tuple[int, int]:
        """The block whose modes serve a field: that of the highest derivative in which it takes part."""
        terms = [(order(t, axis), target == t.signal, target, t.signal) for target, t in local_terms(model)]
        *_, row, column = max((term for term in terms if name in term[2:]), default=(0, True, name, name))
        return self.names.index(row), self.names.index(column)

    def function(self, blocks: Array) -> Map:
        def transform(values: Array, field: int, inverse: bool) -> Array:
            for axis, bases in enumerate(self.bases):
                values = along(bases[field][inverse], values, axis + 1)
            return values

        def apply(rows: Array) -> Array:
            values = self.generator.unpack(rows)
            modes = [transform(values[name], field, True) for field, name in enumerate(self.names)]
            for field, name in enumerate(self.names):
                mixed = sum(blocks[..., field, other] * part for other, part in enumerate(modes))
                values[name] = transform(np.asarray(mixed), field, False)
            return self.generator.pack(values, len(rows))

        return apply

    def is_exact(self, time: float) -> bool:
        if len(self.names) < len(self.generator.shapes):
            return False
        # On the grid's own scale the highest derivative hides every other term, so the test is on a resolvent.
        step = self.generator.model.step
        shift = 0.37 * (step.length if step else 1.0)
        resolvent = self.resolvent(shift)
        smooth = resolvent(resolvent(np.random.default_rng(0).standard_normal((1, self.generator.size)))).real
        again = resolvent(smooth - shift * self.generator(smooth, time)).real
        return bool(np.abs(again - smooth).max() <= 1e-9 * np.abs(smooth).max())


def _differential_part(model: Model) -> Model:
    """The model with only its fields, and only the terms that act on them point by point."""
    fields = {name: signal for name, signal in model.signals.items() if signal.role == "state" and signal.size is None}
    return replace(
        model,
        signals=fields,
        dynamics=tuple(
            replace(e, terms=tuple(t for t in e.terms if is_local(t, model)))
            for e in model.dynamics
            if e.target in fields
        ),
        boundaries=tuple(replace(b, terms=tuple(t for t in b.terms if is_local(t, model))) for b in model.boundaries),
    )


def _eigenvectors(matrix: Array, weights: Array) -> tuple[Array, Array]:
    root = np.sqrt(weights)
    balanced = matrix * root[:, None] / root
    if np.abs(balanced - balanced.T).max() > 1e-12 * np.abs(balanced).max():
        modes = np.linalg.eig(balanced)[1]
        if np.linalg.cond(modes) < WORST_CONDITION:
            return modes / root[:, None], np.linalg.inv(modes) * root
    modes = np.linalg.eigh(balanced + balanced.T)[1]
    return modes / root[:, None], modes.T * root


def choose_form(generator: Generator, time: float) -> tuple[Form, bool]:
    """The best form that is affordable, and whether it is the generator itself rather than an approximation."""
    dimensions, model = len(generator.grid.axes), generator.model
    differential = any(order(term) for _, term in local_terms(model))
    if dimensions > 1 and differential:
        separated = Separated(generator, time)
        if (exact := separated.is_exact(time)) or generator.size > SMALL:
            return separated, exact
    if generator.size <= (LARGEST_DENSE if differential else SMALL):
        return Dense(generator, time), True
    if differential:
        raise NotConverged(f"the simulator would need a dense matrix of side {generator.size}", model.dynamics[0].span)
    return (Form(), False) if dimensions else (Sparse(generator, time), True)
