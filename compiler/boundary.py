"""Boundary conditions, as constraints on the coefficients of the state.

The conditions G x + H d = 0, where d holds the inputs and disturbances, split the state as x = V ξ + L d. The columns
of V meet the homogeneous conditions and are the test functions. L is orthogonal to V, so that no derivative of d
appears in the equation for ξ, and the state keeps the part L d, so that boundary inputs converge as fast as the rest.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from scipy import sparse

from ..dsl.errors import Unsupported
from ..dsl.expressions import Expr
from ..dsl.model import Boundary, Model
from ..dsl.terms import Multiply, Term
from .bases.legendre import Condition
from .local import Local
from .matrices import Mat, components, gather, scatter
from .operators import stages


def as_local(term: Term) -> Local | None:
    """The term as one differential operator with its factor, if it is one."""
    factor, fused = stages(term.chain)
    local = fused[0] if fused else Local()
    if len(fused) > 1 or not isinstance(local, Local):
        return None
    return replace(local, coefficient=factor * local.coefficient)


def field_terms(model: Model, boundary: Boundary) -> list[Term]:
    """The terms of a condition in the fields of the state."""
    return [
        t for t in boundary.terms if model.signals[t.signal].role == "state" and model.signals[t.signal].size is None
    ]


def velocities(model: Model) -> dict[str, str]:
    """For each field q whose equation is diff(q, t) = c · p, the field p."""
    found = {}
    for equation in model.dynamics if model.step else ():
        term = equation.terms[0] if len(equation.terms) == 1 else None
        local = as_local(term) if term and model.signals[term.signal].size is None else None
        if term and local and local == Local(local.coefficient) and local.coefficient.is_number:
            if model.signals[term.signal].role == "state" and term.signal != equation.target:
                found[equation.target] = term.signal
    return found


@dataclass(frozen=True)
class Natural:
    """A condition that enters the weak form through its boundary term: `target` gains the terms on the face."""

    target: str
    boundary: Boundary


def classify(model: Model) -> tuple[list[Boundary], list[Natural]]:
    """The conditions to build into the basis, with those that they imply, and those to leave in the weak form."""
    essential, natural, rates = [], [], velocities(model)
    for boundary in model.boundaries:
        own = field_terms(model, boundary)
        if len(own) == len(boundary.terms) and len({term.signal for term in own}) == 1:
            essential.append(boundary)
            # What holds for a displacement at all times holds for its velocity.
            if (rate := rates.get(own[0].signal)) and not any(term.varies_in_time for term in own):
                essential.append(replace(boundary, terms=tuple(replace(term, signal=rate) for term in own)))
        elif found := _force(model, boundary, rates):
            natural.append(found)
        else:
            essential.append(boundary)
    for term in (t for boundary in essential for t in boundary.terms):
        if term.varies_in_time and model.signals[term.signal].role == "state":
            raise Unsupported(
                "the coefficients of the state in a boundary condition may not change with time",
                term.span,
                "only the factors of inputs and disturbances may depend on t there",
            )
    return essential, natural


def _force(model: Model, boundary: Boundary, rates: dict[str, str]) -> Natural | None:
    """A force on the end of a wave, q′ = …, which acts on the velocity and must leave the displacement alone."""

    def factor(terms: tuple[Term, ...], field: str, order: int) -> Expr:
        found = [local for term in terms if term.signal == field and (local := as_local(term))]
        k = boundary.axis
        return sp.Add(
            *(
                f.coefficient
                for f in found
                if f.orders[k] + (f.outer == k) == order == sum(f.orders) + (f.outer is not None)
            )
        )

    for field, rate in rates.items():
        (equation,) = (e for e in model.dynamics if e.target == rate)
        slope, stiffness = factor(boundary.terms, field, 1), factor(equation.terms, field, 2)
        if slope != 0 and stiffness != 0 and factor(equation.terms, field, 4) == 0:
            weight = Multiply((1 - 2 * boundary.side) * stiffness / slope)
            return Natural(
                rate, replace(boundary, terms=tuple(replace(t, chain=(*t.chain, weight)) for t in boundary.terms))
            )
    return None


def axis_conditions(model: Model, boundaries: list[Boundary]) -> dict[tuple[str, int], list[Condition]]:
    """For each field and axis, the conditions on that field alone that have constant factors of normal derivatives."""
    found: dict[tuple[str, int], list[Condition]] = defaultdict(list)
    for boundary in boundaries:
        own = field_terms(model, boundary)
        parts = [local for local in map(as_local, own) if local and local.coefficient.is_number]
        normal = all(sum(part.orders) == part.orders[boundary.axis] for part in parts)
        if len({term.signal for term in own}) == 1 and len(parts) == len(own) and normal:
            factors = np.bincount([sum(part.orders) for part in parts], [float(part.coefficient) for part in parts])
            factors = np.trim_zeros(factors, "b")
            condition = (boundary.side, tuple(float(factor / factors[-1]) for factor in factors))
            if len(factors) and condition not in found[own[0].signal, boundary.axis]:
                found[own[0].signal, boundary.axis].append(condition)
    return {key: sorted(conditions) for key, conditions in found.items()}


def split(constraints: Mat) -> tuple[Mat, Mat]:
    """An orthonormal basis V of the null space of G, and the pseudo-inverse of G, both as sparse as G allows."""
    constraints = sparse.csr_array(constraints)
    count, size = constraints.shape
    peaks = np.maximum(abs(constraints).max(axis=1).toarray().ravel(), 1e-300)
    scaled = sparse.csr_array(sparse.diags_array(1 / peaks) @ constraints)
    scaled.data[np.abs(scaled.data) < 1e-12] = 0
    scaled.eliminate_zeros()
    null, inverse, found = [], [], 0
    for rows, columns in components(sparse.block_array([[None, scaled], [scaled.T, None]]), count):
        if not columns.size:
            continue
        left, values, right = np.linalg.svd(gather(scaled, rows, columns))
        alive = values > 1e-10 * values[:, :1]
        reciprocal = np.divide(1, values, out=np.zeros_like(values), where=alive)
        least = values.shape[1]
        inverse.append(
            ((right[:, :least].mT * reciprocal[:, None]) @ left[:, :, :least].mT / peaks[rows][:, None], columns, rows)
        )
        block, vector = np.nonzero(np.arange(columns.shape[1]) >= alive.sum(axis=1)[:, None])
        null.append((right[block, vector][:, :, None], columns[block], found + np.arange(len(block))[:, None]))
        found += len(block)
    return scatter(null, (size, found)), scatter(inverse, (size, count))
