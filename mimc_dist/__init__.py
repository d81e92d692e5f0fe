"""Expectations of semilinear SPDEs to a stated error, by multi-index Monte Carlo on Dask.

The names here are the whole public API. Every submodule is private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mimc_dist._version import VERSION as __version__  # noqa: N811
from mimc_dist.errors import (
    ClusterError,
    InputError,
    Interrupted,
    MimcError,
    SamplingError,
    StorageError,
)

if TYPE_CHECKING:
    from mimc_dist.api.estimating import estimate, open_run, resume
    from mimc_dist.api.paths import sample_paths
    from mimc_dist.api.reporting import report
    from mimc_dist.api.result import Result
    from mimc_dist.api.studies import compare, rates
    from mimc_dist.problem.problem import Problem, load
    from mimc_dist.randomness import Randomness
    from mimc_dist.sampler import Sampler
    from mimc_dist.solver import Solver

__all__ = [
    "ClusterError",
    "InputError",
    "Interrupted",
    "MimcError",
    "Problem",
    "Randomness",
    "Result",
    "Sampler",
    "SamplingError",
    "Solver",
    "StorageError",
    "__version__",
    "compare",
    "estimate",
    "load",
    "open_run",
    "rates",
    "report",
    "resume",
    "sample_paths",
]

# Imported on first use, so that the command and the workers start quickly.
_HOMES = {
    "Problem": "problem.problem",
    "Randomness": "randomness",
    "Result": "api.result",
    "Sampler": "sampler",
    "Solver": "solver",
    "compare": "api.studies",
    "estimate": "api.estimating",
    "load": "problem.problem",
    "open_run": "api.estimating",
    "rates": "api.studies",
    "report": "api.reporting",
    "resume": "api.estimating",
    "sample_paths": "api.paths",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
