"""Boundary conditions, imposed weakly: they correct the traces that the derivatives read at a face.

The *jet* of a field is its value and its first normal derivatives on the face. A condition is met by moving the jet
along one direction: the highest derivative that it holds (a natural condition), a lower one together with a penalty
on its partner in the boundary form (Nitsche's method), or an incoming characteristic (the upwind flux).
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from ...dsl.errors import Unsupported
from ...dsl.expressions import Array
from ...dsl.model import Model
from ...dsl.terms import Differentiate, Multiply, Primitive, Scale, Term
from .axes import Panels, along
from .chains import is_local, local_terms, order, orders, unrolled
from .conditions import conditions
from .operators import Operators, Values

Jet: TypeAlias = list[Array]  # each entry has the batch first and a single node along the normal


class Face:
    def __init__(self, model: Model, operators: Operators, line: Panels, axis: int, side: int) -> None:
        self.model, self.operators, self.line, self.axis, self.side = model, operators, line, axis, side
        self.orders, self.conditions = orders(model, axis), conditions(model, axis, side)
        self.entries = [(name, j) for name, highest in self.orders.items() for j in range(highest)]
        self.shape = tuple(1 if other == axis else size for other, size in enumerate(operators.grid.shape))
        self.carried = [name for name, highest in self.orders.items() if highest == 1]
        self.transport = [
            (target, term)
            for target, term in local_terms(model)
            if target in self.carried and term.signal in self.carried and order(term, axis)
        ]
        held = [term for condition in self.conditions for term in condition.terms if is_local(term, model)]
        self.varies = any(term.varies_in_time for term in (*held, *(term for _, term in self.transport)))
        self._gain(0.0)

    def _jet(self, values: Array, length: int) -> Jet:
        return [along(self.line.trace(self.side, j), values, self.axis + 1) for j in range(length)]

    def jets(self, values: Values, time: float) -> dict[str, Jet]:
        """The jets of the fields, corrected so that they meet the conditions. Those that vanish are left out."""
        jets = {name: self._jet(values[name], highest) for name, highest in self.orders.items() if name in values}
        for index, condition in enumerate(self.conditions):
            residual = self._residual(condition.terms, values, time)
            if residual is None:
                continue
            for (name, j), gain in zip(self.entries, self._gain(time)[index], strict=True):
                if gain.any():
                    jet = jets.setdefault(name, [np.zeros_like(residual)] * self.orders[name])
                    jet[j] = jet[j] - gain * residual
        return jets

    def _residual(self, terms: tuple[Term, ...], values: Values, time: float) -> Array | None:
        parts = []
        for term in (term for term in terms if term.signal in values):
            if is_local(term, self.model):
                parts.append(self._through(term, self._jet(values[term.signal], order(term, self.axis) + 1), time))
                continue
            regular, masses = self.operators.total([term], values, time)
            if masses:
                raise Unsupported("the simulator cannot put a dirac into a boundary condition", term.span)
            parts += [] if regular is None else self._jet(regular, 1)
        return np.asarray(sum(parts)) if parts else None

    def carry(self, primitive: Primitive, jet: Jet, time: float, side: float) -> Jet:
        """The jet of what a local primitive makes of a field."""
        if isinstance(primitive, Differentiate) and primitive.axis == self.axis:
            return jet[1:]
        if isinstance(primitive, Multiply):
            samples = self.operators.samples(primitive, time)
            factor = self._jet(samples[None], len(jet))
            if factor:  # extrapolation must not hide that a coefficient vanishes on the face
                factor[0] = np.where(np.abs(factor[0]) > 1e-11 * np.abs(samples).max(), factor[0], 0.0)
            return [
                np.asarray(sum(math.comb(j, i) * factor[i] * jet[j - i] for i in range(j + 1))) for j in range(len(jet))
            ]
        assert isinstance(primitive, Scale | Differentiate)
        return [self.operators.apply(primitive, entry, time, side) for entry in jet]

    def _through(self, term: Term, jet: Jet, time: float) -> Array:
        for primitive, side in unrolled(term):
            jet = self.carry(primitive, jet, time, side)
        return jet[0]

    def _coefficient(self, term: Term, j: int, time: float) -> Array:
        """At each point of the face, the weight of the jth normal derivative in a local term."""
        if order(term) > order(term, self.axis):  # a derivative along the face is data, not an unknown
            return np.zeros(math.prod(self.shape))
        unit = [np.full((1, *self.shape), float(i == j)) for i in range(order(term, self.axis) + 1)]
        return self._through(term, unit, time).ravel()

    def _gain(self, time: float) -> Array:
        """How much each entry of the jets moves for a unit residual of each condition, at each point."""
        time = time if self.varies else 0.0
        return self.operators.remember((self,), time, lambda: self._solve(time))

    def _solve(self, time: float) -> Array:
        points, count, carried = math.prod(self.shape), len(self.conditions), len(self.carried)
        weights, speeds = np.zeros((points, count, len(self.entries))), np.zeros((points, carried, carried))
        for row, condition in enumerate(self.conditions):
            for term in (term for term in condition.terms if is_local(term, self.model)):
                for j in range(self.orders.get(term.signal, 0)):
                    weights[:, row, self.entries.index((term.signal, j))] += self._coefficient(term, j, time)
        for target, term in self.transport:
            speeds[:, self.carried.index(target), self.carried.index(term.signal)] += self._coefficient(term, 1, time)
        data = np.hstack([weights.reshape(points, -1), speeds.reshape(points, -1)])
        _, firsts, inverse = np.unique(data, axis=0, return_index=True, return_inverse=True)
        gains = np.array([self._directions(weights[point], speeds[point]) for point in firsts])[inverse.ravel()]
        for row, condition in enumerate(self.conditions):
            if self.model.step and not self.varies and weights[:, row].any() and not gains[:, row].any():
                raise Unsupported("nothing flows in where this boundary condition stands", condition.span)
        return np.moveaxis(gains, 0, -1).reshape(count, len(self.entries), *self.shape)

    def _directions(self, weights: Array, speeds: Array) -> Array:
        """At one point: a right inverse of the conditions, transposed, that keeps the energy estimate."""
        unit = dict(zip(self.entries, np.eye(len(self.entries)), strict=True))
        scaled = weights / [self.line.length**j for _, j in self.entries]
        sizes = np.abs(scaled).max(axis=1, keepdims=True)
        sizes[sizes == 0] = 1
        pivots: list[Array] = []
        directions, taken = [], set()

        def admit(pivot: Array, direction: Array) -> bool:
            rank = np.linalg.matrix_rank(scaled / sizes @ np.transpose([*pivots, pivot]), 1e-9) if len(scaled) else 0
            if rank > len(pivots):
                pivots.append(pivot)
                directions.append(direction)
            return bool(pivots) and pivots[-1] is pivot

        higher = sorted((entry for entry in self.entries if entry[0] not in self.carried), key=lambda e: -e[1])
        for paired in (False, True):  # both partners are prescribed only if nothing else meets the conditions
            for name, j in higher:
                partner, even = self.orders[name] - 1 - j, self.orders[name] % 2 == 0
                if (name, j) not in taken and paired == (even and (name, partner) in taken):
                    penalty = self._penalty(self.orders[name], j) if even and j < partner and not paired else 0.0
                    if admit(unit[name, j], unit[name, j] + penalty * unit[name, partner]):
                        taken.add((name, j))
        missing = bool(higher) and not self.conditions
        rates, waves = np.linalg.eig((2 * self.side - 1) * speeds)
        slack = 1e-9 * np.abs(rates).max(initial=0)
        for index in np.argsort(-rates.real):
            if rates[index].real >= -slack:
                wave = waves[:, index].real @ np.array([unit[name, 0] for name in self.carried])
                missing |= not admit(wave, wave) and rates[index].real > slack and not higher
        if missing and self.model.step and self.model.domain:
            place = f"{'high' if self.side else 'low'} end of axis {self.axis + 1}"
            raise Unsupported(f"the simulator lacks a boundary condition at the {place}", self.model.domain.span)
        if not directions:
            return np.zeros_like(weights)
        # Columns and rows are balanced first: penalties span many orders of magnitude.
        response = weights / sizes @ np.transpose(directions)
        norms = np.linalg.norm(response, axis=0)
        return np.asarray((np.transpose(directions) / norms @ np.linalg.pinv(response / norms) / sizes.T).T)

    def _penalty(self, highest: int, j: int) -> float:
        """A safe multiple of the constant in the trace inequality, with the sign that the boundary form gives it."""
        gap = highest // 2 - 1 - j
        constant = (self.line.trace(self.side, gap) ** 2 / self.line.weights).sum()
        return float((2 * self.side - 1) * (-1) ** gap * (highest + 0.5) * constant)
