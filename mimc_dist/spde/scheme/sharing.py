"""Neighbouring indices need the same steps and grids, which take longer to describe than to use."""

from collections.abc import Callable, Hashable
from typing import TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")


def shared(make: Callable[..., T]) -> Callable[..., T]:
    """A cache that takes no memory: it gives what `make` gave before, while anyone still has it."""
    alive: WeakValueDictionary[Hashable, T] = WeakValueDictionary()

    def made(*arguments: Hashable) -> T:
        if (found := alive.get(arguments)) is None:
            found = alive[arguments] = make(*arguments)
        return found

    return made
