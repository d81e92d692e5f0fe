"""A scheduler in this process, behind TLS, whose workers are jobs in a queue."""

import threading
import time
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from distributed import Client, Scheduler, Security, SpecCluster

from mimc_dist.common.errors import ClusterError
from mimc_dist.execution.clusters.cluster import Cluster, own_scheduler, quiet_dask
from mimc_dist.execution.clusters.credentials import Credentials
from mimc_dist.execution.clusters.worker_faults import WorkerFault
from mimc_dist.execution.interrupts import uninterrupted
from mimc_dist.execution.queues.cleanup import CleanupProcess
from mimc_dist.execution.queues.commands import JobId, QueueCommands
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.job_manager import JobManager, Workers
from mimc_dist.execution.queues.network import listening_host
from mimc_dist.execution.queues.profile import Profile
from mimc_dist.execution.queues.script import job_name, job_script, worker_plugin
from mimc_dist.execution.queues.systems import SYSTEMS
from mimc_dist.execution.tasks.pool import PoolStatus

_TICK = 0.25


class _QueueCluster(Cluster):
    """A cluster of queue jobs, managed on a thread since a queue can take minutes to answer."""

    def __init__(
        self,
        client: Client,
        scheduler: Scheduler,
        profile: Profile,
        folder: JobFolder,
        cleanup: CleanupProcess,
        remarks: list[str],
    ) -> None:
        super().__init__(client)
        self._scheduler, self._profile = scheduler, profile
        self._folder, self._cleanup = folder, cleanup
        self.remarks = [*remarks, f"Job scripts and logs: {folder.path}"]
        self._queue = QueueCommands(SYSTEMS[profile.system], job_name(profile, folder))
        self._manager = JobManager(profile, self._queue, folder, self._submit)
        self._seconds_left: float | None = None
        self._note = ""
        self._failure: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._tend, name="mimc-jobs", daemon=True)
        self._thread.start()

    @property
    def hints(self) -> list[str]:
        return [*self._dashboard.hints(is_far=True), *self.remarks]

    def pool_status(self, seconds_left: float | None) -> PoolStatus:
        if self._failure:
            raise self._failure
        self._seconds_left = seconds_left
        pool_status = super().pool_status(seconds_left)
        capacity = self._profile.max_jobs * self._profile.cores
        return pool_status._replace(capacity=capacity, note=self._note or pool_status.note)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()  # A submission under way must leave its receipt first.
        self._cleanup.begin()

    def _submit(self, name: str) -> JobId:
        folder = self._folder
        script = job_script(self._profile, folder, self._scheduler.address, name)
        folder.write(folder.script(name), script)
        return self._queue.submit(folder.script(name), folder.receipt(name), self._cleanup.lifeline)

    async def _workers(self) -> tuple[Workers, dict[str, WorkerFault]]:
        """The task keys on each job's workers, and the fault of each job with no usable worker.

        Runs on the scheduler's thread.
        """
        tasks: dict[str, list[Hashable]] = defaultdict(list)
        fates: dict[str, list[WorkerFault | None]] = defaultdict(list)
        for worker in self._scheduler.workers.values():
            job = str(worker.name).partition("-")[0]
            tasks[job] += [task.key for task in worker.processing]
            fates[job].append(self.given_up.get(str(worker.name)))
        return dict(tasks), {job: each[0] for job, each in fates.items() if each[0] and all(each)}

    def _tend(self) -> None:
        try:
            has_more = True
            while not self._closing.wait(0 if has_more else _TICK):
                workers, useless = self.client.sync(self._workers)
                for job, fault in useless.items():
                    self._manager.give_up(job, fault)
                has_more = self._manager.step(time.monotonic(), workers, self._seconds_left)
                self._note = self._manager.note
        except OSError as error:
            self._failure = ClusterError(
                f"The jobs could not be kept track of: {error}. "
                f"Check that {self._folder.path} is still there and can be written, then resume."
            )
        except Exception as error:
            self._failure = error


def _start_scheduler(
    profile: Profile, security: Security, dashboard: str | None
) -> tuple[SpecCluster, list[str]]:
    """Start the scheduler, and return it with notes for the user on the choice of its address."""
    try:
        host, remarks = listening_host(profile)
        return own_scheduler(security, dashboard, host=host, port=profile.port), remarks
    except (OSError, RuntimeError, ValueError) as error:
        raise ClusterError(
            f"The scheduler did not start: {error.__cause__ or error}. Check `interface`, `host` "
            "and `port` in the profile, and the dashboard's address."
        ) from error


@contextmanager
def queue_cluster(profile: Profile, dashboard_address: str | None) -> Iterator[Cluster]:
    """Start a scheduler and submit the first jobs. The caller can prepare while they wait.

    TLS is on even for loopback, since other people log in to the same machine.
    """
    with ExitStack() as stack:
        with uninterrupted():
            folder = JobFolder.create(profile.folder)
            cleanup = CleanupProcess(profile.system, job_name(profile, folder), folder)
            stack.callback(cleanup.close)
            credentials = Credentials.new()
            folder.write(folder.key, credentials.key)
            folder.write(folder.certificate, credentials.certificate)
            stack.enter_context(quiet_dask())
            host, remarks = _start_scheduler(profile, credentials.security(), dashboard_address)
            stack.callback(_close, host)
            client = Client(host, set_as_default=False)
            stack.callback(_close, client)
            client.register_plugin(worker_plugin())
            assert host.scheduler is not None
            remarks = [*profile.site.report, *remarks]
            cluster = _QueueCluster(client, host.scheduler, profile, folder, cleanup, remarks)
            stack.callback(cluster.close)
        yield cluster


def _close(closable: Client | SpecCluster) -> None:
    with uninterrupted(), suppress(OSError):  # The jobs are being cancelled under it.
        closable.close()
