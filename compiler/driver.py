"""The compiler, stage by stage: a Model and a Resolution go in, and a Program comes out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from ..dsl.errors import Error, Unsupported
from ..dsl.expressions import Array
from ..dsl.model import Model
from ..dsl.terms import Convolve, Evaluate, Impulse, Integrate, Sense, Term
from .bases.axis import Basis
from .bases.choice import choose_spaces
from .columns import Columns
from .distances import Distances
from .limits import require
from .matrices import dense, nonzeros
from .norms import assemble_output
from .operators import Assembler, Layout, size_of
from .patterns import Pattern, find_patterns
from .plant import Schedule, Signals, assemble_plant
from .program import Channels, Program
from .resolution import Resolution

SPARE = 1e-3  # the strength of the spare channels, beside that of the strongest true one


def compile_at(model: Model, resolution: Resolution) -> Program:
    try:
        spaces = choose_spaces(model, resolution)  # a basis for each field
        signals, assembler = Signals.of(model, spaces), Assembler(model.domain, spaces.work)
        require(3.0 * model.horizon * (signals.x.size + signals.w.size), "one response", model.horizon_span)
        plant, notices = assemble_plant(model, signals, assembler)  # the weak form, tested and sampled
        distances = Distances(model, signals, assembler)
        patterns = find_patterns(model, distances)  # the entries that may be nonzero
        outputs = tuple(assemble_output(measure, spaces, distances) for measure in model.measures)
        program = Program(model, resolution, signals, plant, outputs, patterns, _channels(model, signals.w), notices)
        return _with_spare_channels(program) if program.approximate else program
    except Error as error:
        error.span = error.span or (model.basis.span if model.basis else model.horizon_span)
        raise


def rough_terms(model: Model) -> list[Term]:
    """The terms by which a dirac or white noise in space reaches a field in one step, unsmoothed."""

    def is_rough(term: Term) -> bool:
        rough = model.signals[term.signal].size is None and model.signals[term.signal].role == "disturbance"
        for primitive in term.chain:
            rough = isinstance(primitive, Impulse) or (
                rough and not isinstance(primitive, Convolve | Integrate | Sense | Evaluate)
            )
        return rough

    return [term for equation in model.dynamics for term in equation.terms if is_rough(term)]


def _channels(model: Model, layout: Layout) -> Channels:
    rough = set() if model.step else {term.signal for term in rough_terms(model)}

    def each(values: list[bool]) -> Array:
        return np.repeat(values, [size_of(space) for space in layout.spaces.values()])

    widths = np.ones(layout.size)
    for name, space in layout.spaces.items():
        if isinstance(space, Basis) and space.nodes is not None:
            widths[layout.rows(name)] = space.root_weights
    once = each([model.signals[name].once for name in layout.spaces])
    return Channels(once, each([name in rough for name in layout.spaces]), widths, np.zeros(layout.size, dtype=bool))


def _with_spare_channels(program: Program) -> Program:
    """Stability needs a response to every state, so add faint channels for those that no disturbance reaches."""
    span = next(output.measure.span for output in program.outputs if output.measure.kind == "tail")
    if program.sensed:
        raise Unsupported(
            "`tail` needs state feedback", span, "use a finite horizon, or an exact `fir` on a vector model"
        )
    n, m, p, _ = program.sizes
    require(40.0 * n * n * program.model.horizon, f"`tail` on {n} coefficients", span)
    E = dense(program.plant.E(0).matrix())
    directions, strengths, _ = linalg.svd(E)
    floor = SPARE * strengths[0]
    spare = floor * directions[:, np.sum(strengths >= floor) :]
    count, old = spare.shape[1], program.channels
    if not count:
        return program
    if any(output.fence for output in program.outputs):
        raise Unsupported("`leak` and `tail` go together only when the disturbances reach every state", span)

    def widened(pattern: Pattern | None, rows: int) -> Pattern | None:
        # A spare channel has no place, so it is held to the shortest delay alone.
        start = pattern.starts.data.min() if pattern and nonzeros(pattern.starts) else 1
        return pattern and Pattern(
            sparse.hstack([pattern.starts, np.full((rows, count), start, dtype=np.int32)], format="csc")
        )

    yes = np.ones(count, dtype=bool)
    plant = replace(
        program.plant, E=Schedule((Columns(np.hstack([E, spare])),)), F=Schedule((np.zeros((0, p + count)),))
    )
    return replace(
        program,
        plant=plant,
        patterns=replace(program.patterns, xw=widened(program.patterns.xw, n), uw=widened(program.patterns.uw, m)),
        channels=Channels(
            np.append(old.once, yes),
            np.append(old.rough, ~yes),
            np.append(old.widths, 1.0 * yes),
            np.append(old.spare, yes),
        ),
    )
