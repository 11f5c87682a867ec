"""The commands and their options."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..runtime.backends import BACKENDS


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value


def _count(text: str) -> int | str:
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive whole number or `all`, not {text!r}")
    return text if text == "all" else int(text)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="evosls", description="System level synthesis for linear evolution equations.")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        added.add_argument("model", metavar="MODEL", help="a .sls file")
        added.add_argument(
            "--set", action="append", default=[], type=_assignment, metavar="NAME=VALUE",
            help="override a param with an expression of the language",
        )  # fmt: skip
        return added

    run = command("run", "solve a model and simulate its controller")
    run.add_argument("--backend", choices=BACKENDS, default="auto", help="auto takes the faster one that is exact")
    where = run.add_mutually_exclusive_group()
    where.add_argument("--workers", type=_count, metavar="N", help="solve separate pieces in N processes, or `all`")
    where.add_argument("--scheduler", dest="workers", metavar="ADDRESS", help="solve them on this Dask cluster")
    run.add_argument("--out", type=Path, metavar="DIR", help="write the program, the result and a picture there")
    run.add_argument("--json", action="store_true", help="print the result as one JSON object")
    command("check", "parse and check a model")
    derive = command("derive", "print the strong form, the adjoints, the weak form, the SLP and the identities")
    derive.add_argument("--latex", action="store_true", help="print a LaTeX document")
    emit = command("compile", "write the CVXPY program and its arrays")
    emit.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.py", help="the arrays go to FILE.npz")
    return top
