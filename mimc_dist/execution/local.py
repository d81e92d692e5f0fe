"""A cluster of this machine's cores, reachable on loopback only."""

import logging
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from mimc_dist.errors import ClusterError
from mimc_dist.execution.cluster import Cluster

DEFAULT_DASHBOARD = "127.0.0.1:8787"

#: Ctrl-C reaches the whole process group, but it is for the driver to save and stop the workers.
_IGNORE_CTRL_C = """
import signal
def dask_setup(worker):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
"""


class _Local(Cluster):
    def __init__(self, client: Client, cluster: LocalCluster) -> None:
        super().__init__(client)
        self._cluster = cluster

    def await_workers(self) -> None:
        try:
            self._cluster.sync(self._cluster._correct_state)
        except Exception as error:
            raise ClusterError(
                f"The local workers did not start: {error}. Try fewer, or 0 to sample in process."
            ) from error


@contextmanager
def _main_left_alone() -> Iterator[None]:
    """Stop new processes from importing the user's script, which may have no `__main__` guard.

    multiprocessing skips a main module that is named "__main__", as it does for `python -m`.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def local_cluster(workers: int | None, dashboard_address: str | None) -> Iterator[Cluster]:
    """One single-threaded worker for each core that affinity and cgroups allow, by default.

    The workers are still starting when this returns, so the caller can prepare meanwhile.
    """
    with ExitStack() as stack:
        stack.enter_context(_main_left_alone())
        # The sampling profiler slows the tasks, and a user's solver may hold the GIL for long.
        quiet = {
            "distributed.worker.profile.enabled": False,
            "distributed.scheduler.worker-ttl": None,
        }
        stack.enter_context(dask.config.set(quiet))
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="mimc-", ignore_cleanup_errors=True)
        )
        try:
            with warnings.catch_warnings():
                if dashboard_address is None:  # any free port will do
                    warnings.filterwarnings("ignore", "Port 8787 is already in use")
                cluster = LocalCluster(
                    n_workers=0,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=dashboard_address or DEFAULT_DASHBOARD,
                    memory_limit=0,
                    local_directory=scratch,
                    preload=[_IGNORE_CTRL_C],
                    silence_logs=logging.CRITICAL,
                )
        except (OSError, RuntimeError) as error:
            raise ClusterError(
                f"The local cluster did not start: {error.__cause__ or error}. "
                "Check the dashboard's address, or use 0 workers to sample in process."
            ) from error
        stack.callback(_close, cluster)
        cluster.scale(workers or CPU_COUNT)
        client = Client(cluster, set_as_default=False)
        stack.callback(_close, client)
        yield _Local(client, cluster)


def _close(closable: Client | LocalCluster) -> None:
    with suppress(AssertionError, TimeoutError):  # seen when a worker is restarting
        closable.close()
