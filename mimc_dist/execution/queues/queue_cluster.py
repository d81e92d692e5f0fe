"""A scheduler in this process, behind TLS, whose workers are jobs in a queue."""

import logging
import socket
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from distributed import Client, Scheduler, Security, SpecCluster
from distributed.utils import get_ip_interface

from mimc_dist.errors import ClusterError
from mimc_dist.execution.cluster import DEFAULT_DASHBOARD, Cluster, quiet_dask, tunnel_hints
from mimc_dist.execution.interrupts import held
from mimc_dist.execution.pool import Crew
from mimc_dist.execution.queues.fleet import Fleet, Workers
from mimc_dist.execution.queues.janitor import Janitor
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.profile import Profile
from mimc_dist.execution.queues.script import job_script
from mimc_dist.execution.queues.systems import SYSTEMS

_TICK = 0.25


class _Queued(Cluster):
    """The fleet is tended on a thread of its own, because a queue can take minutes to answer."""

    def __init__(
        self,
        client: Client,
        scheduler: Scheduler,
        profile: Profile,
        folder: JobFolder,
        janitor: Janitor,
    ) -> None:
        super().__init__(client)
        self._scheduler, self._profile = scheduler, profile
        self._folder, self._janitor = folder, janitor
        self._system = SYSTEMS[profile.system]
        self._fleet = Fleet(profile, self._system, folder, self._submit)
        self._seconds_left: float | None = None
        self._note = ""
        self._failure: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._tend, name="mimc-jobs", daemon=True)
        self._thread.start()

    @property
    def dashboard(self) -> str:
        """Dask's own link has the scheduler's host, where the dashboard does not listen."""
        host, port = next(iter(self._scheduler.http_server._sockets.values())).getsockname()[:2]
        return f"http://{f'[{host}]' if ':' in host else host}:{port}"

    @property
    def hints(self) -> list[str]:
        return [*tunnel_hints(self.dashboard), f"Job scripts and logs: {self._folder.path}"]

    def crew(self, seconds_left: float | None) -> Crew:
        if self._failure:
            raise self._failure
        self._seconds_left = seconds_left
        crew = super().crew(seconds_left)
        capacity = self._profile.max_jobs * self._profile.cores
        return crew._replace(capacity=capacity, note=self._note or crew.note)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()  # A submission under way must leave its receipt first.
        self._janitor.begin()

    def _submit(self, name: str) -> str:
        folder = self._folder
        script = job_script(self._profile, folder, self._scheduler.address, name)
        folder.write(folder.script(name), script)
        return self._system.submit(
            folder.script(name), folder.receipt(name), self._janitor.lifeline
        )

    async def _workers(self) -> Workers:
        """Runs on the scheduler's thread."""
        tasks: dict[str, list[Hashable]] = defaultdict(list)
        for worker in self._scheduler.workers.values():
            tasks[str(worker.name).partition("-")[0]] += [task.key for task in worker.processing]
        return dict(tasks)

    def _tend(self) -> None:
        try:
            has_more = True
            while not self._closing.wait(0 if has_more else _TICK):
                workers = self.client.sync(self._workers)
                has_more = self._fleet.step(time.monotonic(), workers, self._seconds_left)
                self._note = self._fleet.note
        except OSError as error:
            self._failure = ClusterError(
                f"The jobs could not be kept track of: {error}. "
                f"Check that {self._folder.path} is still there and can be written, then resume."
            )
        except Exception as error:
            self._failure = error


def _listening_host(profile: Profile) -> str:
    if profile.interface:
        return str(get_ip_interface(profile.interface))
    host = socket.gethostbyname(profile.host or socket.gethostname())
    if host == "0.0.0.0":
        raise ValueError("workers need one address to connect to, and 0.0.0.0 is none")
    return host


def _start_scheduler(profile: Profile, security: Security, dashboard: str | None) -> SpecCluster:
    try:
        options = {
            "protocol": "tls",
            "host": _listening_host(profile),
            "port": profile.port,
            "security": security,
            "dashboard": True,
            "dashboard_address": dashboard or DEFAULT_DASHBOARD,
        }
        with warnings.catch_warnings():
            if dashboard is None:  # any free port will do
                warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            return SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=security,
                silence_logs=logging.CRITICAL,
            )
    except (OSError, RuntimeError, ValueError) as error:
        raise ClusterError(
            f"The scheduler did not start: {error.__cause__ or error}. Check `interface`, `host` "
            "and `port` in the profile, and the dashboard's address."
        ) from error


@contextmanager
def queue_cluster(profile: Profile, dashboard_address: str | None) -> Iterator[Cluster]:
    """The first jobs are on their way when this returns, so the caller can prepare meanwhile.

    TLS is on even for loopback, since other people log in to the same machine.
    """
    with ExitStack() as stack:
        with held():
            folder = JobFolder.create(profile.folder)
            janitor = stack.enter_context(closing(Janitor(profile.system, folder)))
            security = Security.temporary()
            folder.write(folder.key, security.tls_worker_key)
            folder.write(folder.certificate, security.tls_worker_cert)
            stack.enter_context(quiet_dask())
            host = _start_scheduler(profile, security, dashboard_address)
            stack.callback(_close, host)
            client = Client(host, set_as_default=False)
            stack.callback(_close, client)
            assert host.scheduler is not None
            cluster = _Queued(client, host.scheduler, profile, folder, janitor)
            stack.callback(cluster.close)
        yield cluster


def _close(closable: Client | SpecCluster) -> None:
    with held(), suppress(OSError):  # The jobs are being cancelled under it.
        closable.close()
