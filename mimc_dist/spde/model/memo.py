"""A cache that belongs to one problem.

One of a fixed size would thrash on a problem with more formulas than it has room for, and would
keep those of problems that are long gone.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """It is not pickled, so each worker fills its own."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()

    def of(self, key: Hashable, make: Callable[[], T]) -> T:
        if (found := self._known.get(key)) is None:
            found = self._known[key] = make()
        return found
