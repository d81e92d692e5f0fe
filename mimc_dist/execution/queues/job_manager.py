"""The job manager: how many jobs a run should have, and what has become of each.

Nothing here reads a clock or knows Dask. `JobManager.step` is told the time and the workers.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from itertools import count

from mimc_dist.common.errors import ClusterError
from mimc_dist.execution.clusters.worker_faults import WorkerFault
from mimc_dist.execution.queues.commands import GONE, JobId, QueueCommands, QueueListing
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.profile import Profile
from mimc_dist.execution.queues.systems import JobPhase

#: The failures in a row that end a run with no job left; the cap in seconds on the doubling pause.
_MOST_FAILURES, _LONGEST_PAUSE = 5, 300.0
#: A run ends once this many jobs have each held one task for this fraction of their lifetime.
_MOST_OUTLASTED, _MOST_OF_A_LIFE = 3, 0.8
#: The least share of its lifetime that a job is taken to have left after its setup.
_SHORTEST_LIFE = 0.1
#: Submission stops once this many jobs in a row were given up, with no batch finished between.
_MOST_GIVEN_UP = 3
#: Seconds to wait for a job to be listed or its log to appear; longer if the queue spools logs.
_LISTING_DELAY, _SPOOLING_DELAY = 5.0, 30.0

#: For each job that has workers, by name: the tasks that its workers hold.
Workers = Mapping[str, Collection[Hashable]]


@dataclass
class Job:
    """One submitted job, with its last known state, its timings and its workers' tasks."""

    name: str
    id: JobId
    #: When the job last had a worker, or last changed its phase.
    since: float
    state: QueueListing
    #: When the job was first seen running, first had a worker, and last had a task.
    started: float | None = None
    joined: float | None = None
    used: float = -math.inf
    #: The tasks on the job's workers, each with the time at which it was first seen there.
    tasks: dict[Hashable, float] = field(default_factory=dict)


class JobManager:
    """The manager of one run's jobs. `submit` takes a job's name and returns its id."""

    def __init__(
        self,
        profile: Profile,
        queue: QueueCommands,
        folder: JobFolder,
        submit: Callable[[str], JobId],
    ) -> None:
        self._profile, self._queue, self._folder, self._submit = profile, queue, folder, submit
        self._names = (f"job{number}" for number in count(1))
        self._jobs: list[Job] = []
        self._workers: Workers = {}
        self._has_worked = False
        self._asked = self._paused_until = -math.inf
        self._failures = self._given_up = 0
        #: The error that stops submissions, and ends the run unless a remaining job delivers.
        self._verdict: ClusterError | None = None
        self._outlasted: dict[Hashable, set[str]] = defaultdict(set)
        self._trouble = self._silence = ""
        self._seconds_left: float | None = None
        self._surplus_since: float | None = None
        self._ceiling = profile.max_jobs

    def step(self, now: float, workers: Workers, seconds_left: float | None) -> bool:
        """Review, cancel and submit jobs once. Return whether to call again without a pause."""
        self._workers = workers
        if seconds_left != self._seconds_left:
            self._seconds_left, self._ceiling = seconds_left, self._profile.max_jobs
            self._given_up, self._verdict = 0, None
        for job in self._jobs:
            if job.name in workers:
                self._see_working(job, now)
        self._review(now)
        self._shrink(now)
        if self._verdict and not self._jobs:
            raise self._verdict
        # After a failure, and until some job has worked, one job is enough to find the fault.
        wanted = 1 if self._failures and not self._has_worked else self._wanted()
        if len(self._jobs) >= wanted or now < self._paused_until or self._verdict:
            return False
        self._grow(now)
        return True

    def give_up(self, name: str, fault: WorkerFault) -> None:
        """Cancel a job whose workers are all frozen or unreachable. The next step replaces it."""
        for job in [job for job in self._jobs if job.name == name]:
            self._drop([job])
            self._given_up += 1
            # A network that has never carried a result will not do so for the next job either.
            is_cut_off = fault is WorkerFault.UNREACHABLE and self._seconds_left is None
            if is_cut_off or self._given_up >= _MOST_GIVEN_UP:
                self._verdict = ClusterError(
                    f"Each worker of {self._queue.system.name} job {job.id} {fault.value}"
                    f"{cure_in_profile(fault)}. Its log is {self._folder.log(job.name)}."
                )

    @property
    def note(self) -> str:
        """Text for the progress line: jobs that are queued or starting, and any queue errors."""
        absent = [job for job in self._jobs if job.name not in self._workers]
        waiting = [job for job in absent if job.state.phase in (JobPhase.WAITING, JobPhase.STUCK)]
        starting = [job for job in absent if job.state.phase is JobPhase.RUNNING and not job.joined]
        queued = waiting and f"{_jobs(waiting)} waiting in the queue ({waiting[0].state.words})"
        parts = [queued or "", f"{_jobs(starting)} starting" if starting else "", self._trouble]
        parts.append(self._silence if absent else "")
        return "; ".join(filter(None, parts))

    def _wanted(self) -> int:
        profile = self._profile
        worthwhile = (self._seconds_left or 0.0) / (profile.cores * profile.min_work)
        return max(math.ceil(min(worthwhile, self._ceiling)), profile.min_jobs)

    def _see_working(self, job: Job, now: float) -> None:
        if job.joined is None:
            job.joined = job.used = now
            self._has_worked = True
            self._reset_backoff()
        job.since, job.state = now, QueueListing(JobPhase.RUNNING, "running")
        job.tasks = {task: job.tasks.get(task, now) for task in self._workers[job.name]}
        if job.tasks:
            job.used = now
        # Dask blames no task for an expired worker, so it would pass this one on for ever.
        setup = job.joined - (job.started or job.joined)
        life = max(self._profile.lifetime - setup, _SHORTEST_LIFE * self._profile.lifetime)
        for task, taken in job.tasks.items():
            if now - taken > _MOST_OF_A_LIFE * life:
                self._outlasted[task].add(job.name)
                if len(self._outlasted[task]) >= _MOST_OUTLASTED:
                    raise ClusterError(
                        f"One batch has used up the lives of {_MOST_OUTLASTED} jobs without "
                        "finishing. Raise `walltime` in the profile, then resume."
                    )

    def _review(self, now: float) -> None:
        """Ask the queue about jobs that have no worker, less often the longer nothing changes."""
        absent = [job for job in self._jobs if job.name not in self._workers]
        if not absent:
            return
        if now - self._asked < min(max(min(now - job.since for job in absent) / 5, 1), 30):
            return
        self._asked = now
        try:
            states, self._silence = self._queue.states([job.id for job in absent]), ""
        except ClusterError as error:
            self._silence = _one_line(error)
            return
        failure = None
        for job in absent:
            if states[job.id].phase is not job.state.phase:
                job.since = now
            job.state = states[job.id]
            if job.state.phase is JobPhase.RUNNING:
                job.started = job.started or now
            if self._is_over(job, now):
                failure = self._reap(job, now) or failure
        if failure:
            self._fail(failure, now)

    def _is_over(self, job: Job, now: float) -> bool:
        system = self._queue.system
        match job.state.phase:
            case JobPhase.WAITING | JobPhase.ENDING:
                return False
            case JobPhase.RUNNING:
                return now - job.since > self._profile.start_timeout
            case JobPhase.ENDED if job.joined is None:
                delay = _SPOOLING_DELAY if system.spools_log else _LISTING_DELAY
                return bool(self._folder.log_tail(job.name)) or now - job.since > delay
            case JobPhase.STUCK:
                return not any(re.match(system.hold_pattern, d) for d in self._profile.directives)
        return True

    def _reap(self, job: Job, now: float) -> ClusterError | None:
        """Drop a job that is over, and return an error if it failed before a worker connected."""
        self._drop([job])
        if job.joined is None:
            return None if job.state.phase is JobPhase.REMOVED else self._diagnose(job)
        self._reset_backoff()  # Its place in the queue is free, so a refused job may now be taken.
        return None

    def _diagnose(self, job: Job) -> ClusterError:
        what = f"ended before a worker connected ({job.state.words})"
        if job.state.phase is JobPhase.RUNNING:
            what = f"ran for {self._profile.start_timeout:g} s, but no worker connected"
        elif job.state.phase is JobPhase.STUCK:
            what = f"is held in an error state ({job.state.words})"
        log, tail = self._folder.log(job.name), self._folder.log_tail(job.name)
        if tail:
            evidence = f"It said:\n{tail}\nThe whole log is {log}."
        elif self._queue.system.spools_log:
            evidence = f"The queue writes {log} only some time after a job ends, so read it later."
        else:
            evidence = f"There is nothing to quote from {log}; the nodes must see that folder."
        return ClusterError(
            f"{self._queue.system.name} job {job.id} {what}. {evidence} In the profile, check "
            "`python` and `setup` if the worker did not start, or `interface` and `host` if it did "
            "not reach the scheduler."
        )

    def _fail(self, error: ClusterError, now: float) -> None:
        """Back off after a job's failure. Raise it only once no other job may still work."""
        self._failures += 1
        if not self._jobs and (self._failures >= _MOST_FAILURES or not self._has_worked):
            raise error
        self._trouble = _one_line(error)
        self._paused_until = now + min(2.0 ** min(self._failures, 20), _LONGEST_PAUSE)

    def _reset_backoff(self) -> None:
        self._failures, self._trouble, self._paused_until = 0, "", -math.inf

    def _grow(self, now: float) -> None:
        name = next(self._names)
        try:
            state = QueueListing(JobPhase.WAITING, "submitted")
            self._jobs.append(Job(name, self._submit(name), now, state))
        except ClusterError as error:
            self._fail(error, now)

    def _shrink(self, now: float) -> None:
        """Cancel surplus jobs after a delay, since forecasts are noisy and requeueing is slow.

        A job with workers is cancelled only when they have been idle, whatever the forecast.
        """
        patience, spare = self._profile.idle_timeout, len(self._jobs) - self._profile.min_jobs
        idle = [job for job in self._jobs if job.name in self._workers]
        if idle := [job for job in idle if now - job.used > patience][: max(spare, 0)]:
            self._drop(idle)
            self._ceiling = len(self._jobs)  # The work cannot be shared until a batch finishes.
        surplus = len(self._jobs) - self._wanted()
        if surplus <= 0 or self._surplus_since is None:
            self._surplus_since = now if surplus > 0 else None
        elif now - self._surplus_since > patience:
            waiting = [job for job in self._jobs if job.state.phase is JobPhase.WAITING]
            self._drop(waiting[-surplus:])

    def _drop(self, jobs: list[Job]) -> None:
        """Cancel and forget `jobs`. Receipts stay for the cleanup unless a job was seen to end."""
        for job in jobs:
            self._jobs.remove(job)
        ended = [job for job in jobs if job.state.is_over]
        found = self._queue.cancel([job.id for job in jobs if job not in ended])
        for job in jobs:
            if found.get(job.id, GONE) != GONE:
                self._folder.mark_listed(job.name)
        for job in ended:
            self._folder.receipt(job.name).unlink(missing_ok=True)


def cure_in_profile(fault: WorkerFault) -> str:
    return " (`worker_interface` in the profile)" * (fault is WorkerFault.UNREACHABLE)


def _jobs(jobs: list[Job]) -> str:
    return f"job {jobs[0].id}" if len(jobs) == 1 else f"{len(jobs)} jobs"


def _one_line(error: ClusterError) -> str:
    return " ".join(str(error).split())[:300]
