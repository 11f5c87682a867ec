"""The plant in physical space, built from the Model alone so that it can check the synthesis."""

from .operators import Values
from .survey import Box
from .world import State, World, discretize

__all__ = ["Box", "State", "Values", "World", "discretize"]
