"""The front end: model text to a checked `Model`.

files, tables, spreadsheets   bytes to text and arrays
tokens, syntax, nodes         text to syntax trees
evaluator, calls, operators   trees to values: known ones (values, arithmetic, functions) and linear forms
fields, integrals, sums       operators on linear forms
chains                        linear forms to the terms of the model
build                         statements to the Model, through declarations, equations, boundaries, measures,
                              settings, checks and probes
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from . import limits
from .build import build
from .errors import Error, Infeasible, ModelError, NotConverged, Notice, Span, Unsupported
from .files import decode, read_bytes, tidy
from .model import Model, Origin
from .tables import Tables, as_numbers
from .tokens import spelling

__all__ = [
    "Error", "Infeasible", "Model", "ModelError", "NotConverged", "Notice", "Origin", "Span", "Unsupported",
    "load", "loads", "rebuild",
]  # fmt: skip


def load(path: str | os.PathLike[str], params: Mapping[str, Any] | None = None) -> Model:
    """Read a model file. `params` overrides its parameters with expressions in strings, numbers or arrays."""
    name = os.fspath(path)
    text = decode(read_bytes(Path(name), limits.MODEL_BYTES), name)
    return loads(text, params, name=name, folder=Path(name).parent)


def loads(
    text: str,
    params: Mapping[str, Any] | None = None,
    *,
    name: str = "<model>",
    folder: str | os.PathLike[str] | None = None,
) -> Model:
    """Read a model from text. Errors call it `name`, and its tables are in `folder` or else the working directory."""
    if len(text) > limits.MODEL_BYTES:
        message = f"the model is larger than the limit of {limits.MODEL_BYTES // 10**6} MB"
        raise ModelError(message, help="keep large matrices in files of their own, and read them with load(...)")
    overrides = {spelling(str(key)): _override(key, value) for key, value in (params or {}).items()}
    return build(Origin(name, tidy(text), overrides, {}), Tables(Path(folder or ".")))


def rebuild(origin: Origin) -> Model:
    """Build a model again from what it kept, without touching any file."""
    return build(origin, Tables(None, origin.tables))


def _override(name: str, value: Any) -> Any:
    if isinstance(value, str) or (isinstance(value, float) and value == math.inf):
        return tidy(str(value))
    array = as_numbers(value, f"the value for '{name}'")
    if array.ndim:
        return array
    return float(array) if isinstance(value, float) or not float(array).is_integer() else int(array)
