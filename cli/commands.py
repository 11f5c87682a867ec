"""What each command does."""

from __future__ import annotations

import json
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterable

from .. import functions
from ..compiler.driver import check_model
from ..dsl import Model, Notice, load
from ..runtime import summary
from ..runtime.files import check_writable
from ..runtime.progress import announce
from . import results
from .printing import describe
from .progress import showing_progress


def _model(arguments: Namespace) -> Model:
    model = load(arguments.model, dict(arguments.set))
    _warn(model.warnings)
    return model


def _warn(notices: Iterable[Notice]) -> None:
    for notice in notices:
        print(notice, file=sys.stderr)


def run(arguments: Namespace) -> None:
    model, folder = _model(arguments), arguments.out
    if folder:
        check_writable(folder, (folder / name for name in results.NAMES))
    notices = list(model.warnings)
    try:
        with showing_progress("compiling"):
            program = functions.compile(model)
            solution = program.solve(arguments.backend, workers=arguments.workers)
            simulation, notices = summary.check(solution)
            announce("measuring the result")
            result = summary.summary(solution, simulation, notices)
            if folder:
                results.write_results(folder, program, solution, result, notices)
    finally:
        _warn(notices[len(model.warnings) :])
    print(json.dumps(result) if arguments.json else describe(model, result, folder))


def check(arguments: Namespace) -> None:
    check_model(_model(arguments))
    print(f"{arguments.model}: ok")


def derive(arguments: Namespace) -> None:
    derivation = functions.derive(_model(arguments))
    print((derivation.latex() if arguments.latex else derivation.text()).rstrip())


def compile(arguments: Namespace) -> None:
    model = _model(arguments)
    with showing_progress("compiling"):
        program = functions.compile(model)
        announce("writing the program")
        program.write(arguments.output)
    form = "the SLP as written" if program.form == "slp" else "the eliminated form"
    basis = f", in the basis {program.basis}" * bool(program.basis)
    print(f"wrote {arguments.output} and {arguments.output.with_suffix('.npz')}: {form}{basis}")


def examples(arguments: Namespace) -> None:
    from .examples import catalogue, copy

    if arguments.name is None:
        print(catalogue())
    else:
        paths = copy(arguments.name, arguments.folder)
        print(f"copied {' and '.join(map(str, paths))}\ntry: evosls run {shlex.quote(str(paths[0]))} --out results")
