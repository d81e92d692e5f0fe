"""Routines as machine code: compiled once for each machine, and then loaded without Numba.

Importing Numba and opening its own cache takes a second in every process; an object file loads
in milliseconds.
"""

import ctypes
import logging
import os
import threading
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from filelock import FileLock

from mimc_dist.spde.kernels.code_cache import CodeCache
from mimc_dist.store.locks import can_lock

_HOMES = {
    "stepping": "sample_differences",
    "dense_output": "take_dense_output",
    "runge_kutta": "take_stages take_sample_stages",
    "sparse": "multiply_sparse run_nested take_listed_output",
    "observables": "reduce_rows to_points average_in_cells central_sums",
    "normals": "draw_normals draw_path",
    "sobol": "draw_sobol",
    "interpreter": "run_program run_rare_operation",
    "transforms": "scale to_values to_coefficients",
}
#: Routine -> the module that holds it.
ROUTINES = {name: module for module, names in _HOMES.items() for name in names.split()}
#: The seconds to wait for another process that is compiling the same routine.
_PATIENCE = 300
_ONE_THREAD = threading.RLock()  # LLVM's global context is not thread-safe


class Routine(NamedTuple):
    """A loaded routine. `call` takes integers and releases the GIL, and `engine` owns the code."""

    address: int
    call: Any
    engine: Any


@cache
def _processor() -> tuple[str, str]:
    """The target CPU's name and features: the host's, unless NUMBA_CPU_* variables are set."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if not name and features is None:
        with suppress(RuntimeError):  # LLVM cannot list the features on every platform
            features = llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), features or ""


def row_fits_a_register() -> bool:
    return "+avx512f" in _processor()[1]


def target_machine() -> Any:
    cpu, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, opt=3, reloc=relocation, jit=True)


@cache
def _cache() -> CodeCache:
    return CodeCache((_processor(), llvm.get_process_triple()))


def build(name: str) -> Any:
    """Compile the routine `name` to an LLVM module with only that routine and its callees."""
    from mimc_dist.spde.kernels.compiling import compile_routine

    source = import_module(f"{__package__}.{ROUTINES[name]}")
    symbol, code = compile_routine(getattr(source, name))
    module = llvm.parse_assembly(code)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"
    module.get_function(symbol).name = name
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()  # finds that nothing can raise, so the calls into Python go too
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(target_machine(), llvm.PipelineTuningOptions()))
    return module


def stands_alone(module: Any) -> bool:
    """Whether an LLVM module needs nothing from Numba's runtime, so other processes can run it."""
    needed = {function.name for function in module.functions if function.is_declaration}
    return all(name.startswith("llvm.") or name == "erf" for name in needed)


def _object_code(name: str) -> bytes:
    if code := _cache().read(name):
        return code
    with ExitStack() as stack:
        with suppress(OSError):  # Without the lock, the worst that happens is compiling twice.
            if (folder := _cache().folder) and can_lock(folder / f"{name}.lock"):
                stack.enter_context(FileLock(folder / f"{name}.lock", timeout=_PATIENCE))
        if code := _cache().read(name):  # another process compiled it meanwhile
            return code
        logging.getLogger(__name__).info(_cache().notice())
        module = build(name)
        code = bytes(target_machine().emit_object(module))
        if stands_alone(module):
            _cache().write(name, code)
        return code


@cache
def _load(name: str) -> Routine:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(name)))
    engine.finalize_object()
    address = engine.get_function_address(name)

    def call(*arguments: int) -> None:
        ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(arguments))(address)(*arguments)

    return Routine(address, call, engine)


def routine(name: str) -> Routine:
    with _ONE_THREAD:
        return _load(name)
