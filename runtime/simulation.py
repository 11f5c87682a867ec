"""Run the controller against the physical-space plant, and report the gain over no control and the true error."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..compiler.program import Program
from ..dsl.errors import Error, NotConverged, Unsupported
from ..dsl.expressions import Array, Z, evaluate
from .loop import Bench
from .maps import Maps
from .physical import Values
from .probes import FLOOR, Probe, probes, sites_of
from .runs import Law, Run

LEVELS = range(-1, 6)
MOST_CHANNELS = (256, 40, 16)  # that are simulated: of a vector model, of a field, and of a field in windows
BATCH = 300_000  # coefficients in all the runs that go at once


@dataclass(frozen=True, eq=False)
class Simulation:
    """The arrays of figures cover t = 1, 2, …; `states` and `inputs` start at t = 0, with fields sampled on `grid`.

    After the default strikes they are those of the first channel.
    """

    energy: Array
    energy_uncontrolled: Array
    relative_error: Array
    grid: tuple[Array, ...] = field(repr=False)
    states: Mapping[str, Array] = field(repr=False)
    inputs: Mapping[str, Array] = field(repr=False)
    own_error: float = 0.0  # how much the figures moved when the simulator's grid was last refined
    notes: tuple[str, ...] = ()

    @property
    def gain_percent(self) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(100 * (1 - self.energy / self.energy_uncontrolled))

    @property
    def visible(self) -> Array:
        """The steps at which the state is large enough for a relative error to mean something."""
        return np.asarray(self.energy >= _floored(self.energy, self.energy_uncontrolled))


def simulate_strikes(program: Program, maps: Maps, law: Law | None, steps: int) -> Simulation:
    """A unit strike at time 0 on each channel, with the energies added up. Without a law, the plan is replayed."""
    windowed = program.resolution.windowed
    found, weights, complete = probes(program, MOST_CHANNELS[bool(program.resolution.modes) + windowed])
    notes = [] if complete else [f"the simulator took a fixed sample of {len(found)} strikes"]
    if any(probe.bump is not None for probe in found):
        notes[0] += ", with smooth bumps of unit norm for a field disturbance"
    if not law:
        notes.append("the planned inputs were replayed on the plant, without feedback")
    batch = 1 if windowed else max(1, BATCH // program.sizes[0])
    groups = [slice(start, start + batch) for start in range(0, len(found), batch)]

    def strike(bench: Bench, group: slice) -> Simulation:
        struck, (x, u) = _struck(bench, found[group]), maps.respond(program, weights[:, group])
        if steps >= len(x):  # past the end of a `fir` response, the closed loop works on what is left
            x = _predict(program, law or (lambda: _replay(u)), 0 * x[0], lambda t: weights[:, group] * (t == 0), steps)
        return _compare(bench, law() if law else _replay(u), x.shape[2], lambda t: {} if t else struck, x, steps)

    def attempt(level: int) -> Simulation:
        shared = None if windowed else Bench.build(program, level)
        parts = [strike(shared or Bench.build(program, level, sites_of(program, found[g])[0]), g) for g in groups]
        energy, free = (
            np.sum([getattr(part, name) for part in parts], axis=0) for name in ("energy", "energy_uncontrolled")
        )
        missed = np.sum(
            [part.relative_error**2 * _floored(part.energy, part.energy_uncontrolled) for part in parts], axis=0
        )
        return replace(
            parts[0], energy=energy, energy_uncontrolled=free, relative_error=np.sqrt(missed / _floored(energy, free))
        )

    result = converged(program, attempt)
    return replace(result, notes=(*notes, *result.notes))


def simulate_scenario(
    program: Program, law: Law, steps: int, initial: Any, disturbances: Mapping[str, Sequence[Any]]
) -> Simulation:
    """One run from the user's initial state and under the user's disturbances."""
    signals = program.signals

    def attempt(level: int) -> Simulation:
        bench = Bench.build(program, level)
        start = bench.sampling.accept(signals.x, {} if initial is None else initial, "the initial state")

        def strikes(t: int) -> Values:
            now = {name: values[t] for name, values in disturbances.items() if t < len(values)}
            return bench.within_box(bench.sampling.accept(signals.w, now, f"the disturbance at step {t}"))

        def weights(t: int) -> Array:
            stacked = bench.sampling.stack(signals.w, strikes(t), 1)
            return np.pad(stacked, ((0, program.sizes[2] - len(stacked)), (0, 0)))

        predicted = _predict(program, law, bench.sampling.stack(signals.x, start, 1), weights, steps)
        return _compare(bench, law(), 1, strikes, predicted, steps, start)

    for name, values in disturbances.items():
        if not isinstance(values, Sequence) and np.ndim(values) == 0:
            raise Error(f"the disturbance `{name}` must be a sequence, with one value for each step")
    given = [*(initial.items() if isinstance(initial, Mapping) else [(name, initial) for name in signals.x.spaces])]
    given += [(name, value) for name, values in disturbances.items() for value in values]
    for name, value in given:
        if name in program.model.signals and program.model.signals[name].size is None and np.ndim(value):
            raise Error(
                f"give the field `{name}` as a function of its coordinates",
                help="the simulator chooses and refines its own grid",
            )
    return converged(program, attempt)


@np.errstate(all="ignore")  # an open loop may overflow, and the figures then say so
def converged(program: Program, attempt: Callable[[int], Simulation]) -> Simulation:
    """Refine the simulator's grid until its own error is well below the error that it reports."""
    if not program.resolution.modes and not (program.model.step and program.plant.varies):
        return attempt(0)
    tolerance = program.model.tolerance
    # The Euler step is unstable on any grid that is fine enough, so it starts from coarser ones.
    explicit = program.model.step is not None and program.model.step.scheme == "euler"
    levels = range(-5, LEVELS.stop) if explicit else LEVELS
    runs = [attempt(levels[0])]
    drift = np.inf
    for level in levels[1:]:
        try:
            runs.append(attempt(level))
        except (NotConverged, Unsupported):
            break
        coarse, fine = runs[-2:]
        if explicit and not fine.energy_uncontrolled.max() < 2 * coarse.energy_uncontrolled.max():
            runs.pop()
            break
        if fine.grid and all(map(np.array_equal, coarse.grid, fine.grid)):
            continue  # a grid cannot vouch for itself
        seen, error = fine.visible, fine.relative_error
        moves = np.maximum(np.abs(error - coarse.relative_error), np.abs(np.sqrt(coarse.energy / fine.energy) - 1))
        drift = float(moves[seen].max(initial=0))
        if np.all(moves[seen] <= np.maximum(error[seen] / 25, min(tolerance, 1e-3) / 10)):
            return replace(fine, own_error=drift)
        if (lost := _rounded_off(runs)) is not None and lost[seen].max() <= error[seen].max():
            note = "the solution has jumps, which the simulator's grid rounds off too; the error includes its share"
            return replace(fine, relative_error=np.hypot(error, lost), own_error=float(lost[seen].max()), notes=(note,))
    moved = (
        f"its figures still moved by {drift:.1g} when its grid was last refined"
        if np.isfinite(drift)
        else "it could afford one grid only"
    )
    settled = drift <= max(tolerance, runs[-1].relative_error[runs[-1].visible].max(initial=0)) / 5
    return replace(runs[-1], own_error=drift, notes=() if settled else (f"the simulator has not converged: {moved}",))


def _rounded_off(runs: list[Simulation]) -> Array | None:
    """The relative norm that the finest grid still misses, if each grid gains a steady share of it, as at a jump."""
    if len(runs) < 3:
        return None
    seen = runs[-1].visible
    before, last = (
        np.where(seen, gain / np.where(seen, runs[-1].energy, 1), 0)
        for gain in np.diff([run.energy for run in runs[-3:]], axis=0)
    )
    ratio = last.sum() / before.sum() if before.sum() > 0 else 0
    return np.sqrt(np.maximum(last, 0) * ratio / (1 - ratio)) if 0.5 < ratio < 0.85 else None


def _floored(energy: Array, uncontrolled: Array) -> Array:
    """The energy that an error is measured against. It is kept off zero, where the state would be only round-off."""
    return np.asarray(np.maximum(energy, FLOOR**2 * max(energy.max(), uncontrolled[0], 1e-280)))


def _replay(inputs: Array) -> Run:
    return lambda t, seen: inputs[t] if t < len(inputs) else 0 * inputs[0]


def _struck(bench: Bench, some: list[Probe]) -> Values:
    values: dict[str, Array] = {}
    for k, probe in enumerate(some):
        size = bench.program.model.signals[probe.signal].size
        array = values.setdefault(
            probe.signal, np.zeros((len(some), *(bench.sampling.shape if size is None else (size,))))
        )
        if probe.entry is None:
            array[k] = evaluate(probe.bump, dict(zip(Z, np.ix_(*bench.world.axes), strict=False)))
        else:
            array[k, probe.entry] = 1
    return values


def _predict(program: Program, law: Law, initial: Array, weights: Callable[[int], Array], steps: int) -> Array:
    """The same closed loop, with the plant in coefficients."""
    plant, run, struck = program.plant, law(), weights(0)
    x = [initial + plant.E(0).dot(struck)]
    for t in range(steps):
        u = run(t, plant.C(t) @ x[t] + plant.F(t) @ struck if program.sensed else x[t])
        struck = weights(t + 1)
        x.append(plant.A(t) @ x[t] + plant.B(t).dot(u) + plant.E(t + 1).dot(struck))
    return np.array(x)


def _compare(
    bench: Bench,
    run: Run,
    batch: int,
    strikes: Callable[[int], Values],
    predicted: Array,
    steps: int,
    initial: Values | None = None,
) -> Simulation:
    figures, states, inputs = [], [], []
    with np.errstate(over="ignore", invalid="ignore"):
        loops = zip(
            bench.run(run, batch, strikes, steps, initial),
            bench.run(None, batch, strikes, steps, initial),
            predicted,
            strict=False,
        )
        for t, ((state, u), (free, _), x) in enumerate(loops):
            states.append({name: value[0].copy() for name, value in state.values.items()})
            inputs.append({name: value[0].copy() for name, value in u.items()})
            if t:
                misses = {
                    name: value - state.values[name]
                    for name, value in bench.sampling.unstack(bench.program.signals.x, x).items()
                }
                figures.append([bench.energy(values).sum() for values in (state.values, free.values, misses)])
        energy, uncontrolled, missed = np.array(figures).T
        error = np.sqrt(missed / _floored(energy, uncontrolled))
    x_history, u_history = [
        {name: np.array([step[name] for step in series]) for name in series[0]} for series in (states, inputs[:-1])
    ]
    return Simulation(
        energy, np.where(np.isnan(uncontrolled), np.inf, uncontrolled), error, bench.world.axes, x_history, u_history
    )
