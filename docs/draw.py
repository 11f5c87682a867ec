"""Redraw the picture of every example for the gallery."""

from pathlib import Path

import evosls

DOCS = Path(__file__).parent

for model in sorted((DOCS.parent / "examples").glob("*.sls")):
    evosls.solve(model).plot(DOCS / "pictures" / f"{model.stem}.png")
