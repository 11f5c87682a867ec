"""From a Program to a Solution: back ends, refinement, controllers, the simulator, pictures and saved results."""
