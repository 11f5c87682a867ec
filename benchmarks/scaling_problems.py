"""The models on which workers and ADMM are timed, at any size."""

from __future__ import annotations

import numpy as np
from problems import EXAMPLES, chain_matrix, example

import evosls


def leaky(count: int) -> evosls.Model:
    """contained.sls with `count` spills at random places, each of which needs a conic solve of its own."""
    text = (EXAMPLES / "contained.sls").read_text()
    text = text.replace("sites spills = [0.1]", "param places = 0\nsites spills = places")
    return evosls.loads(text, {"places": np.random.default_rng(0).uniform(-1.5, 1.0, count)})


def sensed_chain(nodes: int) -> evosls.Model:
    """chain_sensed.sls with any number of nodes."""
    return example("chain_sensed", A=chain_matrix(nodes), T=10)
