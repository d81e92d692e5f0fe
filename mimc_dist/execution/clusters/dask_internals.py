"""Guarded access to private attributes of Dask and dask-jobqueue, which a release may change."""

import inspect
import sys
from contextlib import suppress
from importlib import metadata
from typing import Any

from mimc_dist.common.errors import ClusterError

#: Each package's latest release that is known to have all the private attributes used here.
_KNOWN = {"distributed": "2026.11.0", "dask-jobqueue": "0.9.0"}


def changed(package: str, what: str) -> ClusterError:
    return ClusterError(
        f"mimc-dist relies on {what}, which {package} {metadata.version(package)} seems to have "
        f"changed. Upgrade mimc-dist, or install {package}=={_KNOWN[package]}."
    )


def release_closed_schedulers() -> None:
    """Remove closed schedulers from two Dask caches, which would leak about 1 MB for each."""
    with suppress(KeyError, AttributeError):
        vars(sys.modules["distributed.core"])["_expects_comm"].cache_clear()
    with suppress(KeyError, AttributeError, TypeError):
        memoised = sys.modules["distributed.dashboard.scheduler"].template_variables
        cache = inspect.getclosurevars(memoised).nonlocals["cache"]
        for scheduler in [each for each in list(cache) if each.status.name == "closed"]:
            del cache[scheduler]


def internal(owner: object, name: str, package: str) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        kind = owner if isinstance(owner, type) else type(owner)
        raise changed(package, f"{kind.__name__}.{name}") from None
