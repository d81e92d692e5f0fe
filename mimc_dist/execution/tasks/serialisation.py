"""Serialisation of a sampler, for workers that do not share this process's modules or files."""

import io
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from mimc_dist.common.errors import InputError, SamplingError
from mimc_dist.estimand.hierarchy import Hierarchy
from mimc_dist.execution.tasks.scope import task_scope
from mimc_dist.execution.tasks.task import Task, TaskResult, draw, failed_block

_PACKING = threading.Lock()  # cloudpickle's list of modules is global


def _is_local(module: ModuleType) -> bool:
    """Whether `module` is the user's own source, which a worker elsewhere could not import."""
    file = getattr(module, "__file__", None) or ""
    if not file.endswith(".py") or module.__name__.partition(".")[0] in ("mimc_dist", "__main__"):
        return False
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    path = Path(file)
    return "site-packages" not in path.parts and not any(map(path.is_relative_to, installed))


class _LocalModulePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that serialises the user's own modules by value, registering each as it is met."""

    def __init__(self, file: io.BytesIO, undo: ExitStack) -> None:
        super().__init__(file)
        self._undo = undo

    def reducer_override(self, value: object) -> Any:
        name = value.__module__ if isinstance(value, type | FunctionType) else None
        module = value if isinstance(value, ModuleType) else sys.modules.get(name or "")
        by_value = cloudpickle.list_registry_pickle_by_value()
        if module and module.__name__ not in by_value and _is_local(module):
            cloudpickle.register_pickle_by_value(module)
            self._undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return super().reducer_override(value)


def pack(hierarchy: Hierarchy) -> bytes:
    try:
        with _PACKING, ExitStack() as undo:
            _LocalModulePickler(file := io.BytesIO(), undo).dump(hierarchy)
        return file.getvalue()
    except Exception:  # A module may hold what cannot be pickled, and yet be importable there.
        try:
            return bytes(cloudpickle.dumps(hierarchy))
        except Exception as error:
            raise InputError(
                f"The sampler cannot be sent to the workers, so sample 0 of index "
                f"{hierarchy.spec.origin} was not drawn: {error}. Create open files, locks and "
                "connections inside it rather than holding them, or sample here with workers=0."
            ) from error


@lru_cache(maxsize=8)
def _unpack(package: bytes) -> Hierarchy:
    hierarchy: Hierarchy = pickle.loads(package)
    return hierarchy


def serve(package: bytes, request: bytes, is_cancelled: Callable[[], bool]) -> bytes:
    """Run a pickled list of tasks on a worker, and return their results or errors, pickled."""
    with task_scope(is_cancelled):
        return pickle.dumps([_outcome(package, task) for task in pickle.loads(request)])


def _outcome(package: bytes, task: Task) -> TaskResult | SamplingError:
    try:
        hierarchy = _unpack(package)
    except Exception as error:
        message = (
            f"At index {task.index}, sample {task.samples[0]}: a worker could not load the sampler "
            f"({type(error).__name__}: {error}). Install what it imports on the workers."
        )
        return failed_block(message, task.first, error)
    try:
        return draw(hierarchy, task)
    except SamplingError as error:
        return error
