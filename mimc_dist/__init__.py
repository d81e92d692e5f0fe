"""Expectations of semilinear SPDEs to a stated error, by multi-index Monte Carlo on Dask.

The names here are the whole public API. Every submodule is private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mimc_dist._version import VERSION as __version__  # noqa: N811
from mimc_dist.common.errors import (
    ClusterError,
    InputError,
    Interrupted,
    MimcError,
    SamplingError,
    StorageError,
)

if TYPE_CHECKING:
    from mimc_dist.api.estimating import estimate, open_run, resume
    from mimc_dist.api.loading import load
    from mimc_dist.api.reporting import report
    from mimc_dist.api.result import Result
    from mimc_dist.api.sample_paths import sample_paths
    from mimc_dist.api.studies import compare, rates
    from mimc_dist.api.sweeping import sweep
    from mimc_dist.problem.problem import Problem
    from mimc_dist.user_solvers.external.program import Program
    from mimc_dist.user_solvers.external.um_bridge import UMBridge
    from mimc_dist.user_solvers.randomness import Randomness
    from mimc_dist.user_solvers.sampler import Sampler
    from mimc_dist.user_solvers.solver import Solver

__all__ = ["Problem", "Randomness", "Result", "Sampler", "Solver", "__version__"]
__all__ += ["compare", "estimate", "load", "open_run", "rates", "report", "resume", "sample_paths"]
__all__ += ["ClusterError", "InputError", "MimcError", "SamplingError", "StorageError"]
__all__ += ["Interrupted", "Program", "UMBridge", "sweep"]

# Imported on first use, so that the command and the workers start quickly.
_HOMES = {
    "api.estimating": "estimate open_run resume",
    "api.sample_paths": "sample_paths",
    "api.reporting": "report",
    "api.result": "Result",
    "api.studies": "compare rates",
    "api.sweeping": "sweep",
    "api.loading": "load",
    "problem.problem": "Problem",
    "user_solvers.external.program": "Program",
    "user_solvers.external.um_bridge": "UMBridge",
    "user_solvers.randomness": "Randomness",
    "user_solvers.sampler": "Sampler",
    "user_solvers.solver": "Solver",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
