"""Refine the basis until the closed-loop response meets the tolerance, and say so when it cannot."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..compiler.bases.axis import Basis
from ..compiler.bases.nodal import Cells
from ..compiler.bases.trigonometric import Fourier, Standing
from ..compiler.driver import compile_at, rough_terms
from ..compiler.emit.form import choose_form, require_solvable
from ..compiler.limits import TooLarge
from ..compiler.local import Local, local_factors
from ..compiler.matrices import along, nonzeros
from ..compiler.patterns import Patterns
from ..compiler.program import Program, Window
from ..compiler.quadrature import gauss, merge
from ..compiler.resolution import GROWTH, first_resolution, is_fixed
from ..compiler.symbolic.wellposed import check_boundaries
from ..dsl.errors import NotConverged, Notice
from ..dsl.expressions import Array
from ..dsl.model import Model
from . import direct
from .direct.constrained import Unreachable
from .direct.localized import SHARED
from .maps import OpenLoop, Optimum
from .probes import probes, sites_of
from .progress import announce
from .workers import Workers

FLOOR = 1e-6  # a state below this share of the peak is too faint to have a relative error of its own
SEAM = 0.02  # the share of the period, on each side of the seam, that the response must not reach
SKETCH = 6  # combinations of the channels on which two bases are compared
LARGEST_DENSE, LARGEST_SPARSE, HIGHEST_DEGREE = 3000, 2e8, 800
LONGEST_AXIS: dict[type, int] = {Fourier: 60_000, Standing: 2000, Cells: 3000}


@dataclass(frozen=True)
class Level:
    """One basis that was tried: its name, its number of coefficients, and the estimated error of its response."""

    basis: str
    size: int
    cost: float
    error: float | None


@dataclass(frozen=True, eq=False)
class Refined:
    program: Program
    levels: tuple[Level, ...] = ()
    optimum: Optimum | None = None  # if the last trial happened to solve the program itself


@dataclass(frozen=True, eq=False)
class _Trial:
    program: Program
    total: float
    x: Array  # [lag, coefficient, probe], in the closed loop and then in the open one
    sizes: Array  # the norm of x at each lag, kept above the floor
    centres: Array | None
    optimum: Optimum | None


def refine(model: Model) -> Refined:
    check_boundaries(model)
    resolution = first_resolution(model)
    fixed_period = bool(model.basis and (model.basis.period or model.basis.family == "grid"))
    open_domain = model.domain is not None and model.domain.kind == "open" and not fixed_period
    if is_fixed(model):
        return Refined(compile_at(model, resolution))
    trials: list[_Trial] = []
    changes: list[float] = []
    levels: list[Level] = []
    for _ in range(40):
        announce(f"refining the basis: {' × '.join(map(str, resolution.modes))} modes")
        try:
            trial = _try(compile_at(model, resolution))
        except TooLarge:
            if len(levels) < 2:
                raise
            raise _stalled(trials[-1].program if trials else None, model, levels) from None
        except NotConverged:
            if len(trials) > 1 and trials[-1].total > 2 * trials[-2].total:
                raise _diverging(trials) from None
            raise
        error: float | None = None
        factor: float | None = GROWTH
        if trials:
            changes.append(_change(trials[-1], trial))
        trials = [*trials[-4:], trial]
        if changes:
            error, factor = _forecast(trials, changes, model)
        levels.append(Level(basis_label(trial.program), trial.program.sizes[0], trial.total, error))
        if _diverges(trials, model):
            raise _diverging(trials)
        seam = _at_seam(trial) if error is not None and model.domain and model.domain.kind == "open" else 0.0
        if open_domain and error is not None and seam > max(model.tolerance / 2, min(error / 2, 0.05)):
            resolution, trials, changes = trials[-2].program.resolution.wider(), [], []
        elif factor is None:
            program = trial.program
            if seam > model.tolerance and model.basis and model.basis.period:
                notice = Notice(
                    "the response wraps round this period", model.basis.span, "lengthen it, or leave it out"
                )
                program = replace(program, notices=(*program.notices, notice))
            return Refined(program, tuple(levels), trial.optimum)
        elif (room := _room(trial.program)) < 1.15 or (len(changes) > 3 and room < 6 and factor > 20 * room):
            break  # there is no room left, or nowhere near what the rate so far asks for
        else:
            resolution = resolution.finer(min(factor, 2, room))
    raise _stalled(trial.program, model, levels)


def basis_label(program: Program) -> str:
    spaces = (*program.signals.x.spaces.values(), *program.signals.u.spaces.values())
    return next((space.label for space in spaces if isinstance(space, Basis)), "")


def _try(program: Program) -> _Trial:
    """Solve the program, or the sum of squares that stands in for it, and record how it answers the probes."""
    # Where each of many disturbances has a window to solve, a few stand for all until the basis is chosen.
    finite = all(signal.size is not None for signal in program.model.named("disturbance"))
    many = program.sizes[1] * program.lags() > SHARED and program.sizes[2] > 2 * SKETCH
    sampled = program.resolution.windowed or (program.patterns.uw and finite and many and not program.sensed)
    found, weights, _ = probes(program, 3 if program.resolution.windowed else SKETCH if sampled else 64)
    proxy, exact, centres = program, direct.obstacle(program) is None, None
    if not exact:
        require_solvable(program, choose_form(program))
    if program.sensed and not exact:
        proxy = replace(program, model=replace(program.model, fir=False), patterns=Patterns(uy=program.patterns.uy))
    channels = np.arange(program.sizes[2])
    if sampled:
        assert program.patterns.uw is not None
        channels, exact = np.flatnonzero(weights.any(axis=1)), False
        centres = sites_of(program, found) if program.resolution.windowed else None
        inputs = np.unique(np.concatenate([[0], *(program.patterns.uw.column(int(j))[0] for j in channels)]))
        proxy, weights = program.restrict(Window(channels, inputs)), weights[channels]
    elif len(found) > SKETCH:
        weights = weights @ np.random.default_rng(0).normal(size=(len(found), SKETCH))
    try:
        maps, total, route = direct.solve_squares(proxy, Workers())
    except Unreachable as error:
        error.program, error.channel = program, int(channels[error.channel])
        raise
    # The open loop is compared too: its cost is reported, and a controller may hide from the basis what it cancels.
    loops = [(maps.respond(proxy, weights)[0])] + [OpenLoop().respond(proxy, weights)[0]] * (not program.model.fir)
    start, sizes = float(np.linalg.norm(program.plant.A(0) @ loops[0][0])), []
    for x in loops:
        norms = np.sqrt(np.einsum("lic,lic->l", x[1:], x[1:]))
        x[1:][~(norms < 1e100)] = 0
        sizes.append(
            np.where(
                norms < 1e100,
                np.maximum(norms, FLOOR * np.maximum.accumulate(np.fmax(norms, max(start, 1e-290)))),
                np.inf,
            )
        )
    optimum = Optimum(maps, program.cost_of_squares(total), route) if exact else None
    # The gain from white noise may be finite where its sum of squares is not, so there only the probes can judge.
    white = any(signal.size is None for signal in program.model.named("disturbance"))
    total = 0.0 if white and all(measure.kind in ("hinf", "l1") for measure in program.model.measures) else total
    return _Trial(program, total, np.concatenate([x[1:] for x in loops]), np.concatenate(sizes), centres, optimum)


def _change(coarse: _Trial, fine: _Trial) -> float:
    """The largest relative difference of the two responses over the steps."""
    squares = np.zeros(len(fine.x))
    for name, space in fine.program.signals.x.spaces.items():
        old = coarse.program.signals.x.spaces[name]
        before = np.moveaxis(coarse.x[:, coarse.program.signals.x.rows(name)], 1, 0)
        if isinstance(space, Basis) and isinstance(old, Basis):
            factors = local_factors(Local(), old, space) or []
            before = along(factors, before.reshape(*old.shape, -1)).reshape(space.size, len(fine.x), -1)
        difference = fine.x[:, fine.program.signals.x.rows(name)] - np.moveaxis(before, 0, 1)
        squares += np.einsum("lic,lic->l", difference, difference)
    return float(np.max(np.sqrt(squares) / fine.sizes))


def _order(modes: list[float], changes: list[float], power: int, highest: float) -> float:
    """The p for which errors that fall like N⁻ᵖ give the last two changes, whose `power`-th powers add up."""
    if len(changes) < 2 or len(modes) < 3 or not changes[-2]:
        return 0.5
    orders = np.linspace(0.1, highest, 100)
    drops = -np.diff(np.array(modes[-3:])[:, None] ** (-power * orders), axis=0)
    return float(orders[np.argmin(np.abs(drops[1] / drops[0] - (changes[-1] / changes[-2]) ** power))])


def _forecast(trials: list[_Trial], changes: list[float], model: Model) -> tuple[float, float | None]:
    """The error of the last response, and the factor by which to refine; None if that is not needed."""
    modes = [float(np.mean(trial.program.resolution.modes)) for trial in trials]
    # One steep drop may only mark the end of a smooth part, with a slow one left, so two in a row must show the rate.
    ratio, order = modes[-1] / modes[-2], min(_order(modes, changes, 2, 3), _order(modes[:-1], changes[:-1], 2, 3))
    error = 1.5 * changes[-1] / np.sqrt(ratio ** (2 * order) - 1)
    steps = [abs(b.total - a.total) for a, b in itertools.pairwise(trials)]
    cost_order = max(_order(modes, steps, 1, 4), 1)
    faint = max(summand.weight for summand in model.objective.summands) * (FLOOR * trials[-1].sizes[0]) ** 2
    cost_error = steps[-1] / (ratio**cost_order - 1) / max(trials[-1].total, faint, 1e-300)
    # The probes see little of white noise, so there the cost is held to more. Under a pattern it converges unevenly.
    white = any(signal.size is None for signal in model.named("disturbance")) and not model.structure
    excess = error / model.tolerance, cost_error / (model.tolerance / (12 if white else 2))
    if max(excess) <= 1:
        return float(error), None
    needed = max(
        (1.3 * excess[0]) ** (1 / max(order, _order(modes, changes, 2, 3))), (1.3 * excess[1]) ** (1 / cost_order)
    )
    return float(error), max(float(needed), 1.25) if len(changes) > 1 else GROWTH


def _at_seam(trial: _Trial) -> float:
    """The largest share of the response's norm that lies near the seam of the period."""
    worst = np.zeros(len(trial.x))
    for name, space in trial.program.signals.x.spaces.items():
        if isinstance(space, Basis):
            x = trial.x[:, trial.program.signals.x.rows(name)].reshape(len(trial.x), *space.shape, -1)
            for k, axis in enumerate(space.axes):
                width, squares = SEAM * axis.length, np.zeros(len(x))
                rule = gauss(merge(axis.low, axis.low + width, axis.edges(axis.low, axis.low + width)))
                nodes = np.append(rule.nodes, axis.low + axis.high - rule.nodes)
                for probe in range(x.shape[-1]):
                    table = axis.table(nodes + (0 if trial.centres is None else trial.centres[probe, k]))
                    values = np.moveaxis(along([None] * (k + 1) + [table], x[..., probe]), k + 1, -1)
                    squares += (values**2 @ np.tile(rule.weights, 2)).reshape(len(x), -1).sum(axis=1)
                worst = np.maximum(worst, np.sqrt(squares) / trial.sizes)
    return float(worst.max())


def _room(program: Program) -> float:
    """By what factor the modes can still grow before one trial takes more than a minute or so."""
    (n, m, p, _), A = program.sizes, program.plant.A(0)
    field_input = any(signal.size is None for signal in program.model.named("input"))
    width = (nonzeros(A) + field_input * 2 * nonzeros(program.plant.B(0).plain)) / n
    columns = min(m + p, 64) * min(program.lags(), 20)
    spaces = [space for space in program.signals.x.spaces.values() if isinstance(space, Basis)]
    axes = [LONGEST_AXIS.get(type(axis), HIGHEST_DEGREE) / axis.size for space in spaces for axis in space.axes]
    largest = LARGEST_DENSE if width > n / 10 else LARGEST_SPARSE / (columns + 10 * width)
    return float(min([(largest / n) ** (1 / len(program.resolution.modes)), *axes]))


def _diverges(trials: list[_Trial], model: Model) -> bool:
    """Whether the cost has risen four times running, by no less each time for each doubling of the modes."""
    totals = np.array([trial.total for trial in trials])
    rises = np.diff(totals) / np.diff(np.log([np.mean(trial.program.resolution.modes) for trial in trials]))
    return len(rises) == 4 and bool(
        rises[0] > 10 * model.tolerance * totals[0] and np.all(rises[1:] > 0.95 * rises[:-1])
    )


def _diverging(trials: list[_Trial]) -> NotConverged:
    program = trials[-1].program
    rough, costs = rough_terms(program.model), ", ".join(f"{trial.total:.3g}" for trial in trials)
    message = f"the cost diverges as the basis is refined ({costs}, …)"
    if program.notices:
        return NotConverged(
            f"{message}: {program.notices[0].message}", program.notices[0].span, program.notices[0].help
        )
    if rough:
        remedy = "nothing smooths this source enough to give it a finite cost; give it a shape of some width"
        return NotConverged(message, rough[0].span, remedy)
    remedy = "the response is too rough for the measures; smooth the sources, or measure fewer derivatives"
    return NotConverged(message, program.model.objective.span, remedy)


def _stalled(program: Program | None, model: Model, levels: list[Level]) -> NotConverged:
    if program and program.notices:
        notice = program.notices[0]
        return NotConverged(f"the basis does not converge: {notice.message}", notice.span, notice.help)
    last = next((level for level in reversed(levels) if level.error is not None), levels[-1])
    reached = "" if last.error is None else f": with {last.basis} the response is still off by about {last.error:.2g}"
    moving = (
        f", and the cost moves by {abs(levels[-1].cost / levels[-2].cost - 1):.1g}"
        if len(levels) > 1 and levels[-2].cost
        else ""
    )
    assert model.domain is not None
    return NotConverged(
        f"the basis does not reach the tolerance {model.tolerance:g}{reached}{moving}",
        model.basis.span if model.basis else model.domain.span,
        "jumps and point sources converge slowly; raise `tolerance`, or fix the modes with `basis` to accept the error",
    )
