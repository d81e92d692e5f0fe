"""All the speed benchmarks, or those named: python -m benchmarks.speed [PART ...]

Linux only, for pinning to cores. The exit status says only whether the peers agreed with us.
"""

import os
import platform
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

from benchmarks.timing import on_cores

#: Part -> (module, function, cores).
PARTS = {
    "large": ("large", "against_the_script", 1),
    "slow": ("large", "slow_cases", 1),
    "waves": ("waves", "against_split_step", 1),
    "sampling": ("sampling", "against_peers", 1),
    "equations": ("sampling", "other_equations", 1),
    "wider": ("wider", "against_numpy", 1),
    "py-pde": ("whole_runs", "against_py_pde", 1),
    "qmcpy": ("asian", "against_qmcpy", 1),
    "reductions": ("options", "reductions", 1),
    "methods": ("options", "methods", 1),
    "release": ("release", "against_release", 1),
    "forms": ("forms", "typed_against_split", 1),
    "derivatives": ("derivatives", "against_the_value", 1),
    "headline": ("whole_runs", "headline", 1),
    "start-up": ("whole_runs", "start_up", 2),
    "memory": ("whole_runs", "memory", 2),
    "workers": ("whole_runs", "workers", 2),
    "large-workers": ("large", "workers", 2),
    "large-memory": ("large", "memory", 2),
    "killed-sweep": ("robustness", "killed_sweep", 2),
    "slow-solver": ("slow_solver", "calls_and_busy_workers", 2),
    "many-formulas": ("robustness", "many_formulas", 1),
    "many-runs": ("robustness", "many_runs", 2),
}


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(PARTS)}.")
    if len(parts) == 1:
        module, function, cores = PARTS[parts[0]]
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with on_cores(cores):  # before any library sizes its thread pool
            getattr(import_module(f"benchmarks.{module}"), function)()
        return
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    processor = next(
        (line.split(": ")[1] for line in lines if "model name" in line), platform.machine()
    )
    packages = ("numpy", "scipy", "numba", "distributed", "jax", "py-pde", "qmcpy")
    print(
        processor, *(f"{name} {metadata.version(name)}" for name in packages), sep=", ", flush=True
    )
    for part in parts or PARTS:  # each in a process of its own
        subprocess.run([sys.executable, "-m", "benchmarks.speed", part], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
