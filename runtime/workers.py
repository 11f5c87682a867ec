"""Where the independent pieces of a problem are solved."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers:
    """Runs a task on all the items, here and now."""

    def map(
        self, task: Callable[[Shared, list[Item]], list[Result]], shared: Shared, items: list[Item]
    ) -> list[Result]:
        """One result for each item, in order. The task takes the shared data and any batch of the items."""
        return task(shared, items)
