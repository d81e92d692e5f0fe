"""Two caches with no size limit: a fixed one would thrash on large problems and outlive small."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")


class Memo:
    """A cache of one problem's integrals. It is not pickled, so each worker fills its own."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()

    def of(self, key: Hashable, make: Callable[[], T]) -> T:
        if (found := self._known.get(key)) is None:
            found = self._known[key] = make()
        return found


def shared(make: Callable[..., T]) -> Callable[..., T]:
    """Memoise `make` by weak reference: a result is reused for as long as it is in use."""
    alive: WeakValueDictionary[Hashable, T] = WeakValueDictionary()

    def made(*arguments: Hashable) -> T:
        if (found := alive.get(arguments)) is None:
            found = alive[arguments] = make(*arguments)
        return found

    return made
