"""The scope of a running task: whether it is still wanted, and what must end when it does."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from mimc_dist.common.errors import MimcError

T = TypeVar("T")


class TaskScope:
    """The state that one task's calls of a solver share."""

    def __init__(self, is_cancelled: Callable[[], bool], stack: ExitStack) -> None:
        self._is_cancelled, self._stack = is_cancelled, stack
        self._resources: dict[object, Any] = {}

    def check_wanted(self) -> None:
        """Raise if the task was cancelled. Anything that waits for long should call this often."""
        if self._is_cancelled():
            raise MimcError("the task was cancelled.")

    def resource(self, make: Callable[[], AbstractContextManager[T]]) -> T:
        """The context that `make` gives. It is entered at its first use, and left with the task."""
        if make not in self._resources:
            self._resources[make] = self._stack.enter_context(make())
        found: T = self._resources[make]
        return found


_CURRENT: ContextVar[TaskScope | None] = ContextVar("task_scope", default=None)


@contextmanager
def task_scope(is_cancelled: Callable[[], bool] = lambda: False) -> Iterator[TaskScope]:
    """The scope that this thread is in, or else a new one for the block."""
    if scope := _CURRENT.get():
        yield scope
        return
    with ExitStack() as stack:
        stack.callback(_CURRENT.reset, _CURRENT.set(scope := TaskScope(is_cancelled, stack)))
        yield scope
