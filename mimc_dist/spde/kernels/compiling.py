"""How Numba compiles the kernels.

Numba optimises a function's callees again in every caller. To keep the first run short, the
large pieces are therefore separate routines that call each other by address, and what lies
between a routine and its loops is merged before LLVM sees it.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# No reference counting, and no check for division by zero, inside the loops.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_UNWRAPPED = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """Decorate a small kernel function, which is compiled once and then inlined by LLVM."""
    return cast(Function, numba.njit(function, forceinline=True, **_UNWRAPPED))


def merged(function: Function) -> Function:
    """Decorate a kernel function that is large or has many callees, for Numba to inline."""
    return cast(Function, numba.njit(function, inline="always", **_UNWRAPPED))


def compile_routine(function: Callable[..., None]) -> tuple[str, str]:
    """Compile a void C function of integers, and return its symbol and optimised LLVM IR."""
    signature = numba.void(*[numba.int64] * function.__code__.co_argcount)
    # The loops are vector code already. Looking for more only takes time.
    vectorise, numba.config.LOOP_VECTORIZE = numba.config.LOOP_VECTORIZE, 0
    try:
        compiled = numba.cfunc(signature, **_OPTIONS)(function)
    finally:
        numba.config.LOOP_VECTORIZE = vectorise
    return compiled.native_name, compiled.inspect_llvm()
