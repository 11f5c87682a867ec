"""Measure every speed and memory target, as ratios within one run, and print the table of docs/benchmarks.md.

python benchmarks/run.py [GROUP ...]
"""

from __future__ import annotations

import argparse
import functools
import itertools
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import baselines
from problems import EXAMPLES, chain_matrix, example, leaky, scattered, sensed_chain

import evosls

PDES = ("reaction_diffusion", "boundary_heat", "advection_ring", "string", "derivative_line", "volterra", "plate")
NUDGES = itertools.count(1)


@dataclass(frozen=True)
class Row:
    what: str
    figures: str
    value: float
    target: float
    at_least: bool = False
    unit: str = "×"

    @property
    def met(self) -> bool:
        return self.value >= self.target if self.at_least else self.value <= self.target

    def __str__(self) -> str:
        value = f"{self.value:.0f}" if self.value >= 100 else f"{self.value:.3g}"
        target = f"{'≥' if self.at_least else '≤'} {self.target:g}{self.unit}"
        return f"| {self.what} | {self.figures} | {value}{self.unit} | {target}{'' if self.met else ', missed'} |"


def ratio(what: str, above: float, below: float, target: float, at_least: bool = False, unit: str = "s") -> Row:
    return Row(what, f"{above:.3g} {unit} / {below:.3g} {unit}", above / below, target, at_least)


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of several times, since noise only ever adds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def fresh(name: str, extra: str = "") -> evosls.Model:
    """A scattering model whose kernel has not been seen before, so that no cache of shapes flatters the time."""
    return example(name, extra, r=0.5 + 1e-9 * next(NUDGES))


@functools.cache
def process(*arguments: str, repeats: int = 5) -> tuple[float, float]:
    """The seconds and the peak megabytes of a Python process, with its bytecode compiled as after an install."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment["PYTHONPYCACHEPREFIX"] = str(Path(tempfile.gettempdir()) / f"evosls-benchmarks-{os.getuid()}")
    # A child starts from its parent's peak, so a small process in between does the measuring.
    meter = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", meter, sys.executable, *arguments]
    runs = [
        subprocess.check_output(command, env=environment, cwd=Path(__file__).parent).split() for _ in range(repeats + 1)
    ]
    return min(float(run[0]) for run in runs[1:]), float(runs[-1][1]) / (1e6 if sys.platform == "darwin" else 1e3)


def command(name: str) -> tuple[float, float]:
    return process(str(Path(sys.executable).with_name("evosls")), "run", str(EXAMPLES / f"{name}.sls"))


def agree(ours: float, theirs: float) -> None:
    if abs(ours / theirs - 1) > 1e-6:
        sys.exit(f"the baseline's cost {theirs} is not ours, {ours}")


def core() -> Iterator[Row]:
    papers, costs = "basis fourier(modes = 11, period = 8)", []
    slow = seconds(lambda: costs.append(baselines.by_coefficient(fresh("scattering", papers))), 2)
    fast = seconds(lambda: costs.append(evosls.solve(fresh("scattering", papers)).cost), 7)
    agree(costs[-1], costs[0])
    yield ratio("One constraint for each coefficient, over evosls, at `modes = 11`", slow, fast, 100, at_least=True)
    (whole, megabytes), imports = command("scattering"), process("-c", "import numpy, scipy.linalg, sympy, lark")[0]
    yield ratio("`evosls run` on scattering, over importing numpy, scipy.linalg, sympy and lark", whole, imports, 2.5)
    yield Row("Its peak memory", "", megabytes, 500, unit=" MB")
    small, large = (
        seconds(lambda modes=modes: evosls.solve(fresh("scattering", f"basis fourier(modes = {modes}, period = 8)")))
        for modes in (96, 305)
    )
    yield ratio("Ten times the coefficients: 373,321 over 37,249", large, small, 15)
    one, field = (
        seconds(lambda name=name: evosls.solve(fresh(name))) for name in ("scattering", "scattering_everywhere")
    )
    yield ratio("Solving scattering_everywhere, over scattering", field, one, 5)


def pde() -> Iterator[Row]:
    slowest = max(PDES, key=command)
    what = f"`evosls run` on the slowest of seven PDE examples, {slowest}, over scattering"
    yield ratio(what, command(slowest)[0], command("scattering")[0], 5)


def structure() -> Iterator[Row]:
    def chain(nodes: int) -> float:
        return evosls.solve(example("chain", A=chain_matrix(nodes))).cost

    def megabytes(nodes: int) -> float:
        tracemalloc.start()
        chain(nodes)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / 1e6

    slow = seconds(lambda: agree(66.951470, baselines.by_forbidden_entry(chain_matrix(50).toarray(), 20, 2, 2)), 1)
    fast = seconds(lambda: agree(chain(50), 66.951470), 5)
    yield ratio(
        "One constraint for each forbidden entry, over evosls, on a chain of 50", slow, fast, 300, at_least=True
    )
    yield ratio(
        "A chain of 10,000 over one of 1,000: time", *(seconds(lambda n=n: chain(n)) for n in (10_000, 1000)), 12
    )
    yield ratio("The same: peak memory allocated", megabytes(10_000), megabytes(1000), 12, unit="MB")
    for name in ("scattering_local", "scattering_sensed"):
        yield ratio(f"`evosls run` on {name}, over scattering", command(name)[0], command("scattering")[0], 5)
        yield Row("Its peak memory", "", command(name)[1], 1000, unit=" MB")


def scale() -> Iterator[Row]:
    large, small = (seconds(lambda count=count: evosls.solve(scattered(count)), 2) for count in (10_000, 1000))
    yield ratio("10,000 actuators and impacts at random places, over 1,000", large, small, 12)
    script = "import evosls, problems; evosls.solve(problems.scattered(10_000))"
    yield Row("Its peak memory", "", process("-c", script, repeats=1)[1], 4000, unit=" MB")
    one, two = (seconds(lambda count=count: evosls.solve(leaky(400), workers=count), 2) for count in (1, 2))
    yield ratio("One worker over two, on 400 `leak` problems", one, two, 1.6, at_least=True)
    large, small = (seconds(lambda nodes=nodes: evosls.solve(sensed_chain(nodes), "admm"), 2) for nodes in (500, 50))
    yield ratio("ADMM on an output-feedback chain of 500, over one of 50", large, small, 12)


def main() -> int:
    groups = {group.__name__: group for group in (core, pde, structure, scale)}
    parser = argparse.ArgumentParser(description="Measure the speed and memory targets.")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(groups)}; all by default")
    chosen = parser.parse_args().groups or list(groups)
    if unknown := set(chosen) - groups.keys():
        parser.error(f"there is no group {unknown.pop()}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| What | Measured | Result | Target |\n|---|---|---|---|")
    missed = 0
    for row in itertools.chain.from_iterable(groups[name]() for name in chosen):
        print(row, flush=True)
        missed += not row.met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
