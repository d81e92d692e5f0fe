"""A cluster of this machine's cores, on loopback, which admits only holders of the run's key.

The workers are plain child processes rather than Dask's nannies. They thus start while the
scheduler does, never import the user's script, leave this process's environment alone, are out of
reach of the terminal's Ctrl-C, and stop without waiting for the tasks that they hold.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

import psutil
from dask.system import CPU_COUNT
from distributed import Client, Security, SpecCluster

from mimc_dist.errors import ClusterError
from mimc_dist.execution.ailments import Ailment
from mimc_dist.execution.cluster import ONE_THREAD, Cluster, own_scheduler, quiet_dask
from mimc_dist.execution.credentials import Credentials
from mimc_dist.execution.interrupts import uninterrupted
from mimc_dist.execution.pool import Crew

_PROGRAM = (
    "import sys; _, scratch, *sys.path = sys.argv; "
    "from mimc_dist.execution.local_worker import main; main(scratch)"
)
#: Seconds that a run waits for all of its workers, before it begins with those that it has.
_MUSTER = 10.0
_ADVICE = "Try fewer workers, or 0 to sample in this process."


class _Workers:
    """`count` processes, each replaced if it dies."""

    def __init__(self, count: int, scratch: str) -> None:
        self.count, self._scratch = count, scratch
        self._processes: list[subprocess.Popen[bytes]] = []
        self._invitation = b""
        #: How the latest one ended, and how many have ended without being told to.
        self.last_death, self.crashes = "", 0

    def replenish(self) -> None:
        for process in [each for each in self._processes if each.poll() is not None]:
            self._processes.remove(process)
            _end(process)
            self.last_death = _cause(process.returncode)
            self.crashes += process.returncode not in (-9, -15)
        while len(self._processes) < self.count:
            try:
                process = subprocess.Popen(
                    [sys.executable, "-c", _PROGRAM, self._scratch, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    bufsize=0,
                    env=ONE_THREAD | os.environ,
                    # Not a new session, for then the system would not end one that is frozen when
                    # this process dies, and it could never see its lifeline close.
                    process_group=0,
                )
            except OSError as error:
                raise ClusterError(f"A local worker did not start: {error}. {_ADVICE}") from error
            self._processes.append(process)
            _tell(process, self._invitation)

    def connect(self, address: str, credentials: Credentials) -> None:
        self._invitation = f"{json.dumps([address, *credentials])}\n".encode()
        for process in self._processes:
            _tell(process, self._invitation)

    def named(self, name: str) -> "subprocess.Popen[bytes] | None":
        return next((each for each in self._processes if name == f"process {each.pid}"), None)

    def close(self) -> None:
        for process in self._processes:
            assert process.stdin
            process.stdin.close()
        deadline = time.monotonic() + 0.5
        while self._processes:
            with suppress(subprocess.TimeoutExpired):  # Its sampler holds the GIL.
                self._processes[-1].wait(max(deadline - time.monotonic(), 0))
            _end(self._processes.pop())


def _tell(process: "subprocess.Popen[bytes]", line: bytes) -> None:
    assert process.stdin
    with suppress(OSError):  # It has died, and will be replaced.
        process.stdin.write(line)


def _end(process: "subprocess.Popen[bytes]") -> None:
    """Along with any programs that its sampler started."""
    with process, suppress(OSError):
        if os.name == "posix":
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()


def _cause(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    return f"was ended by signal {-status}, {signal.strsignal(-status)}"


class _Local(Cluster):
    def __init__(self, client: Client, cluster: SpecCluster, workers: _Workers) -> None:
        super().__init__(client)
        assert cluster.scheduler
        self._scheduler, self._workers = cluster.scheduler, workers
        self._has_started = False

    def await_workers(self) -> None:
        deadline = time.monotonic() + _MUSTER
        while self.crew(None).slots < self._workers.count and time.monotonic() < deadline:
            time.sleep(0.02)

    def cause_of_silence(self, name: str) -> Ailment | None:
        with suppress(psutil.Error):
            if process := self._workers.named(name):
                status = psutil.Process(process.pid).status()
                is_stopped = status in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)
                return Ailment.STOPPED if is_stopped else Ailment.BUSY
        return None

    def crew(self, seconds_left: float | None) -> Crew:
        workers, slots = self._workers, len(self._scheduler.workers)
        with uninterrupted():
            stopped = [name for name, why in self.given_up.items() if why is Ailment.STOPPED]
            for process in filter(None, map(workers.named, stopped)):
                process.kill()
            workers.replenish()
        self._has_started |= slots > 0
        if workers.crashes > workers.count and not self._has_started:
            raise ClusterError(
                f"The local workers did not start: the last {workers.last_death}. {_ADVICE}"
            )
        note = "" if slots else "waiting for workers"
        return Crew(slots, slots, workers.count, note, workers.last_death)


def _start_scheduler(dashboard_address: str | None, security: Security) -> SpecCluster:
    try:
        return own_scheduler(security, dashboard_address, host="127.0.0.1", port=0)
    except (OSError, RuntimeError) as error:
        raise ClusterError(
            f"The local cluster did not start: {error.__cause__ or error}. "
            "Check the dashboard's address, or use 0 workers to sample in this process."
        ) from error


@contextmanager
def local_cluster(workers: int | None, dashboard_address: str | None) -> Iterator[Cluster]:
    """One single-threaded worker for each core that affinity and cgroups allow, by default.

    The workers are still starting when this returns, so the caller can prepare meanwhile.
    """
    stack = ExitStack()
    try:
        with uninterrupted():
            stack.enter_context(quiet_dask())
            scratch = tempfile.TemporaryDirectory(prefix="mimc-", ignore_cleanup_errors=True)
            processes = _Workers(workers or CPU_COUNT, stack.enter_context(scratch))
            stack.enter_context(closing(processes)).replenish()
            credentials = Credentials.new()
            cluster = _start_scheduler(dashboard_address, credentials.security())
            stack.callback(cluster.close)
            processes.connect(cluster.scheduler_address, credentials)
            stack.callback(processes.close)  # before their scheduler goes
            client = stack.enter_context(closing(Client(cluster, set_as_default=False)))
        yield _Local(client, cluster, processes)
    finally:
        with uninterrupted():
            stack.close()
