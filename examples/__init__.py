"""The example models, shipped with the package."""
