"""How kernels are compiled, and where the machine code is kept.

Numba checks only the entry point's own file before it reuses cached code. The cache folder is
therefore named after all the kernels' sources, so that an upgrade can never run stale code.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from filelock import FileLock

Function = TypeVar("Function", bound=Callable[..., Any])

# No reference counting, and no check for division by zero, inside the loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def inlined(function: Function) -> Function:
    """The same, merged into its callers."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(function, **options))


def _cache_folder() -> Path | None:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    for root in (os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("mimc-dist")):
        if root:
            with suppress(OSError):
                folder = Path(root, f"kernels-{digest}")
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


@cache
def entry_point(function: Function, signature: str) -> Function:
    """`function` as Python calls it: from the cache, or compiled by one process at a time."""
    folder = _cache_folder()
    if folder is None:
        return cast(Function, numba.njit(signature, **_OPTIONS)(function))
    lock = FileLock(folder / "lock", timeout=300)
    with suppress(OSError):  # Without the lock, the worst that happens is compiling twice.
        lock.acquire()
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return cast(Function, numba.njit(signature, cache=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = previous
        lock.release()
