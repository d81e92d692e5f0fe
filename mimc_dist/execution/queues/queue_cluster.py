"""A scheduler in this process, behind TLS, whose workers are jobs in a queue."""

import threading
import time
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from distributed import Client, Scheduler, Security, SpecCluster

from mimc_dist.errors import ClusterError
from mimc_dist.execution.ailments import Ailment
from mimc_dist.execution.cluster import Cluster, own_scheduler, quiet_dask
from mimc_dist.execution.credentials import Credentials
from mimc_dist.execution.interrupts import uninterrupted
from mimc_dist.execution.pool import Crew
from mimc_dist.execution.queues.commands import JobId, Queue
from mimc_dist.execution.queues.fleet import Fleet, Workers
from mimc_dist.execution.queues.janitor import Janitor
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.network import listening_host
from mimc_dist.execution.queues.profile import Profile
from mimc_dist.execution.queues.script import job_name, job_script
from mimc_dist.execution.queues.systems import SYSTEMS
from mimc_dist.execution.queues.worker_plugin import worker_plugin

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
        remarks: list[str],
    ) -> None:
        super().__init__(client)
        self._scheduler, self._profile = scheduler, profile
        self._folder, self._janitor = folder, janitor
        self.remarks = [*remarks, f"Job scripts and logs: {folder.path}"]
        self._queue = Queue(SYSTEMS[profile.system], job_name(profile, folder))
        self._fleet = Fleet(profile, self._queue, folder, self._submit)
        self._seconds_left: float | None = None
        self._note = ""
        self._failure: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._tend, name="mimc-jobs", daemon=True)
        self._thread.start()

    @property
    def hints(self) -> list[str]:
        return [*self._dashboard.hints(is_far=True), *self.remarks]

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

    def _submit(self, name: str) -> JobId:
        folder = self._folder
        script = job_script(self._profile, folder, self._scheduler.address, name)
        folder.write(folder.script(name), script)
        return self._queue.submit(folder.script(name), folder.receipt(name), self._janitor.lifeline)

    async def _workers(self) -> tuple[Workers, dict[str, Ailment]]:
        """Each job's tasks, and the jobs whose every worker is past hope.

        Runs on the scheduler's thread.
        """
        tasks: dict[str, list[Hashable]] = defaultdict(list)
        fates: dict[str, list[Ailment | None]] = defaultdict(list)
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
                for job, ailment in useless.items():
                    self._fleet.give_up(job, ailment)
                has_more = self._fleet.step(time.monotonic(), workers, self._seconds_left)
                self._note = self._fleet.note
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
    """The scheduler, and what the user should know of its address."""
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
    """The first jobs are on their way when this returns, so the caller can prepare meanwhile.

    TLS is on even for loopback, since other people log in to the same machine.
    """
    with ExitStack() as stack:
        with uninterrupted():
            folder = JobFolder.create(profile.folder)
            janitor = Janitor(profile.system, job_name(profile, folder), folder)
            stack.callback(janitor.close)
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
            remarks = [*profile.inheritance.report, *remarks]
            cluster = _Queued(client, host.scheduler, profile, folder, janitor, remarks)
            stack.callback(cluster.close)
        yield cluster


def _close(closable: Client | SpecCluster) -> None:
    with uninterrupted(), suppress(OSError):  # The jobs are being cancelled under it.
        closable.close()
