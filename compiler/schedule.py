"""Matrices that may change from one step to the next."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..dsl.errors import Unsupported
from ..dsl.model import Model
from ..dsl.terms import Term

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Schedule(Generic[T]):
    """A value for each step, or one for all of them. Call it with the step."""

    items: tuple[T, ...]

    def __call__(self, t: int) -> T:
        return self.items[min(t, len(self.items) - 1)]

    @property
    def varies(self) -> bool:
        return len(self.items) > 1

    def map(self, function: Callable[[T], U]) -> Schedule[U]:
        return Schedule(tuple(map(function, self.items)))


def over_time(model: Model, terms: Iterable[Term], count: int, build: Callable[[float], T]) -> Schedule[T]:
    """What `build` gives at the time of each step, or just once if none of the terms changes."""
    varying = next((term for term in terms if term.varies_in_time), None)
    if varying and model.fir:
        raise Unsupported(
            "a `fir` controller needs a model that does not change with time", varying.span, "use a finite horizon"
        )
    return Schedule(tuple(build(t * (model.step.length if model.step else 1)) for t in range(count if varying else 1)))
