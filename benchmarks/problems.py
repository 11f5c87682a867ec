"""The models that are timed, at any size."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import evosls

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name: str, extra: str = "", **params: Any) -> evosls.Model:
    return evosls.loads(f"{(EXAMPLES / f'{name}.sls').read_text()}\n{extra}\n", params, folder=EXAMPLES)


def chain_matrix(nodes: int) -> Any:
    """The matrix of chain.sls, with any number of nodes."""
    middle = np.r_[0.8, np.full(nodes - 2, 0.6), 0.8]
    return sparse.diags_array([np.full(nodes - 1, 0.2), middle, np.full(nodes - 1, 0.2)], offsets=[-1, 0, 1])


def scattered(count: int) -> evosls.Model:
    """scattering_local.sls with as many impacts as actuators, all at random places, one of each to a unit of area."""
    half = np.sqrt(count) / 2
    actuators, impacts = np.random.default_rng(0).uniform(-half, half, (2, count, 2))
    text = (EXAMPLES / "scattering_local.sls").read_text()
    places = "param half = 0\nparam at_u = 0\nparam at_w = 0\nsites actuators = at_u\nsites impacts = at_w\n"
    text = text[: text.index("sites actuators")] + places + text[text.index("state x") :]
    params = {"half": half, "at_u": actuators, "at_w": impacts, "R": 1e-3}
    return evosls.loads(text.replace("[-8, 8]", "[-half, half]"), params)


def leaky(count: int) -> evosls.Model:
    """contained.sls with `count` spills at random places, each of which needs a conic solve of its own."""
    text = (EXAMPLES / "contained.sls").read_text()
    text = text.replace("sites spills = [0.1]", "param places = 0\nsites spills = places")
    return evosls.loads(text, {"places": np.random.default_rng(0).uniform(-1.5, 1.0, count)})


def sensed_chain(nodes: int) -> evosls.Model:
    """chain_sensed.sls with any number of nodes."""
    return example("chain_sensed", A=chain_matrix(nodes), T=10)
