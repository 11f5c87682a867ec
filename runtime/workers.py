"""Where the independent pieces of a problem are solved."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ..dsl.errors import Unsupported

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


@contextlib.contextmanager
def open_workers(request: Any) -> Iterator[Workers]:
    """The workers that a caller asked for; None means this process alone."""
    if request is not None:
        raise Unsupported("pieces can only be solved in this process")
    yield Workers()
