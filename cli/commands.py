"""What each command does."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Iterable

from .. import functions
from ..compiler.symbolic.wellposed import check_boundaries
from ..dsl import Model, Notice, load
from ..runtime import summary
from ..runtime.files import write_text
from .printing import describe


def _model(arguments: Namespace) -> Model:
    model = load(arguments.model, dict(arguments.set))
    _warn(model.warnings)
    return model


def _warn(notices: Iterable[Notice]) -> None:
    for notice in notices:
        print(notice, file=sys.stderr)


def run(arguments: Namespace) -> None:
    model = _model(arguments)
    program = functions.compile(model)
    solution = program.solve(arguments.backend, workers=arguments.workers)
    simulation, notices = summary.check(solution)
    _warn(notices[len(model.warnings) :])
    result = summary.summary(solution, simulation, notices)
    if folder := arguments.out:
        program.write(folder / "program.py")
        write_text(folder / "result.json", json.dumps(result, indent=2) + "\n")
        solution.plot(folder / "response.png")
    print(json.dumps(result) if arguments.json else describe(model, result, folder))


def check(arguments: Namespace) -> None:
    check_boundaries(_model(arguments))
    print(f"{arguments.model}: ok")


def derive(arguments: Namespace) -> None:
    derivation = functions.derive(_model(arguments))
    print((derivation.latex() if arguments.latex else derivation.text()).rstrip())


def compile(arguments: Namespace) -> None:
    program = functions.compile(_model(arguments))
    program.write(arguments.output)
    form = "the SLP as written" if program.form == "slp" else "the eliminated form"
    basis = f", in the basis {program.basis}" * bool(program.basis)
    print(f"wrote {arguments.output} and {arguments.output.with_suffix('.npz')}: {form}{basis}")
