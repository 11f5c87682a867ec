"""What a user should know about the meaning of an optimum."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..compiler.matrices import dense
from ..compiler.program import Program
from ..compiler.roughness import SMOOTHING, rough_terms
from ..dsl.errors import Notice

GROWTH = 1e3  # of the open loop, beyond which it matters that nothing feeds an error back


def cautions(program: Program) -> Iterator[Notice]:
    model = program.model
    if not program.sensed and _confounded(program):
        yield Notice(
            "the state does not tell the disturbance channels apart, so state feedback may not reach this cost",
            model.named("disturbance")[0].span,
            "merge the channels that act alike, or declare the state as an output",
        )
    if not program.sensed and _unguarded(program):
        yield Notice(
            "the plant is unstable, and under this pattern the controller answers only the model's disturbances, "
            "so any other error in the state will grow",
            model.structure[0].span,
            "let a disturbance reach every state at every step, or use output feedback",
        )
    if program.closed and model.has_field("state") and not model.has_field("input"):
        yield Notice(
            "finitely many inputs may end a field's response only to round-off, and the cost then depends on that",
            model.horizon_span,
            "say how much may be left, with `constraint tail(…) <= …`",
        )
    white = next((signal for signal in model.named("disturbance") if signal.size is None), None)
    for measure in model.measures:
        if measure.kind == "l1" and any(part.size is None for part in measure.parts):
            yield Notice(
                "the peak of a field is sought on a grid, and may be a little higher between its points", measure.span
            )
        if measure.kind in ("hinf", "l1") and white and not (model.basis and model.basis.modes):
            yield Notice(
                f"the basis is refined for smooth values of `{white.name}`, and a rougher one may reach a higher gain",
                measure.span,
                "fix the modes with `basis`, and see whether the cost moves with them",
            )


def _confounded(program: Program) -> bool:
    """Whether the maps may answer two strikes differently that leave the same state."""
    model, (n, _, p, _) = program.model, program.sizes
    if (
        program.quadratic and all(rule.kind == "delay" and not rule.source for rule in model.structure)
    ) or program.approximate:
        return False
    fields = {signal.name for signal in model.named("disturbance") if signal.size is None}
    if fields:
        rough = rough_terms(model)
        terms = [term for term in model.plant_terms() if term.signal in fields and term not in rough]
        return bool(model.structure) and any(isinstance(p, SMOOTHING) for term in terms for p in term.chain)
    if n * p > 2e6 or p > 1000:
        return False
    E = dense(program.plant.E(0).matrix())
    E = E[:, E.any(axis=0)] / np.abs(E[:, E.any(axis=0)]).max(axis=0)
    return bool(E.size and np.linalg.matrix_rank(E / np.linalg.norm(E, axis=0), 1e-7) < E.shape[1])


def _unguarded(program: Program) -> bool:
    model, (n, _, p, _) = program.model, program.sizes
    spanned = p >= n and (model.fir or not program.channels.once.any())
    delayed = not model.fir and program.only_delayed
    if not program.patterns or spanned or delayed or program.approximate:
        return False
    x, gain = np.random.default_rng(0).normal(size=n), 0.0
    with np.errstate(all="ignore"):
        for t in range(200 if model.fir else model.horizon):
            x = program.plant.A(t) @ (x / np.linalg.norm(x))
            gain += float(np.log(np.linalg.norm(x)))
    return bool(gain > np.log(GROWTH))
