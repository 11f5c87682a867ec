"""System level synthesis for linear evolution equations: from a small model file to a checked controller."""

from .dsl import Error, Infeasible, Model, ModelError, NotConverged, Unsupported, load, loads
from .functions import Program, compile, derive, solve
from .runtime.solution import Solution

__version__ = "0.1.0"
__all__ = [
    "Error",
    "Infeasible",
    "Model",
    "ModelError",
    "NotConverged",
    "Program",
    "Solution",
    "Unsupported",
    "compile",
    "derive",
    "load",
    "loads",
    "solve",
]
