"""How many local workers this machine has room for."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
from dask.system import CPU_COUNT

#: The memory allowed for each worker, and for the driver. An idle worker takes about half.
_BYTES_A_PROCESS = 400 * 2**20
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def most_workers() -> int:
    """The most local workers: one per core that affinity and cgroups allow, if memory suffices."""
    cores = [CPU_COUNT, *(math.ceil(quota) for quota in _quotas())]
    memory = [psutil.virtual_memory().available, *_memory_limits()]
    return max(min(*cores, min(memory) // _BYTES_A_PROCESS - 1), 1)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups (v1 or v2) and their parents, whose limits apply."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(name).relative_to("/")
                yield from (_CGROUPS / controllers / each for each in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The integers in a cgroup's files `names`; empty if a file is missing or sets no limit."""
    try:
        found = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return found if all(number > 0 for number in found) else []


def _quotas() -> Iterator[float]:
    for folder in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(pair := _numbers(folder, *names)) == 2:
                yield pair[0] / pair[1]


def _memory_limits() -> Iterator[int]:
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from _numbers(folder, name)
