"""The queue's own commands, by which one run's jobs are submitted, listed and cancelled.

dask-jobqueue cannot ask about a job, and only logs a refusal, so both would look like waiting.
"""

import getpass
import os
import re
import subprocess
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mimc_dist.common.errors import ClusterError
from mimc_dist.execution.queues.systems import JobPhase, QueueSystem

_COMMAND_TIMEOUT = 120
#: The characters of a job's name that every queue lists.
_NAME_SHOWN = 9
#: Environment variables withheld from queue commands. A user's filters would hide this run's jobs,
#: a default job name would rename them, and the last two would move or suppress LSF's receipt.
_UNWANTED_VARIABLES = ("SQUEUE_", "SCANCEL_", "SBATCH_JOB_NAME", "BSUB_STDERR", "BSUB_QUIET")
#: Matches the error of PBS and Torque for an unknown server name.
_NO_SUCH_SERVER = re.compile(r"unknown (?:host|server)|resolve", re.IGNORECASE)


class JobId(NamedTuple):
    """A job's number, and the `site` (Slurm cluster or PBS server) where that number is unique."""

    number: str
    site: str = ""

    def __str__(self) -> str:
        return f"{self.number} on {self.site}" if self.site else self.number


class QueueListing(NamedTuple):
    """A job's state, as its queue lists it."""

    phase: JobPhase
    #: The state in the queue's own words, for messages.
    words: str
    #: False for a job listed under another name, which is tracked but never cancelled.
    is_ours: bool = True

    @property
    def is_over(self) -> bool:
        return self.phase in (JobPhase.ENDED, JobPhase.REMOVED)


GONE = QueueListing(JobPhase.ENDED, "no longer in the queue")


@dataclass(frozen=True)
class QueueCommands:
    """A queue's commands for one run, whose jobs are those listed for this user as `job_name`."""

    system: QueueSystem
    job_name: str
    #: The sites that were found to be other names for the default server.
    _aliases: set[str] = field(default_factory=set, init=False)

    def submit(self, script: Path, receipt: Path, keep_open: int) -> JobId:
        """Submit `script` from its folder.

        The submit command itself writes `receipt` and inherits the descriptor `keep_open`, so the
        cleanup process learns of the job even if this process is killed meanwhile.
        """
        system = self.system
        command = [system.submit_command, *([] if system.reads_stdin else [script.name])]
        with script.open() as source, receipt.open("w") as out:
            done = _run(command, stdin=source, stdout=out, cwd=script.parent, pass_fds=[keep_open])
        if not done.returncode and (job := self.job_in(receipt)):
            return job
        said = f"{done.stderr}\n{receipt.read_text(errors='replace')}".strip()
        raise ClusterError(
            f"{system.name} rejected the job. {system.submit_command} ended with status "
            f"{done.returncode} and said:\n{said or '(nothing)'}\n"
            f"Correct the profile. The job script is {script}."
        )

    def job_in(self, receipt: Path) -> JobId | None:
        text = receipt.read_text(errors="replace")
        for pattern in self.system.receipt_patterns:
            if found := list(re.finditer(pattern, text, re.MULTILINE)):
                return JobId(**found[-1].groupdict(""))  # A banner comes first.
        return None

    def states(self, jobs: Collection[JobId]) -> dict[JobId, QueueListing]:
        """The state of each job. A queue that does not answer raises ClusterError."""
        listed = {site: self._listed_at(site, there) for site, there in _by_site(jobs).items()}
        return {job: listed[job.site].get(job.number, GONE) for job in jobs}

    def _listed_at(self, site: str, jobs: list[JobId]) -> dict[str, QueueListing]:
        """The jobs listed at `site`, or at the default server if `site` proves to be its alias."""
        if site in self._aliases:
            return self._listed("")
        try:
            return self._listed(site)
        except ClusterError as error:
            if not (site and self.system.has_aliases):
                raise
            listed = self._listed("")
            is_there = any(job.number in listed and listed[job.number].is_ours for job in jobs)
            if not (is_there or _NO_SUCH_SERVER.search(str(error))):
                raise
        self._aliases.add(site)
        return listed

    def _listed(self, site: str) -> dict[str, QueueListing]:
        system, listed = self.system, {}
        words = [*system.list_command, *(system.list_at_site if site else ())]
        done = _run([word.format(user=getpass.getuser(), site=site) for word in words])
        if done.returncode and not re.search("No .*job found", done.stderr):  # LSF, when empty
            raise ClusterError(f"{words[0]} failed: {done.stderr.strip()}")
        for row in re.finditer(system.row_pattern, done.stdout, re.MULTILINE):
            phases = (p for p, codes in system.phases.items() if re.fullmatch(codes, row["state"]))
            reason = (row.groupdict().get("reason") or "").strip()
            said = system.state_names.get(row["state"], row["state"])
            said += "" if reason in ("", "None", "undefined") else f": {reason}"
            is_ours = self.job_name[:_NAME_SHOWN] in row[0]
            said += "" if is_ours else f", and not named {self.job_name}"
            listed[row["number"]] = QueueListing(next(phases, JobPhase.WAITING), said, is_ours)
        return listed

    def cancel(self, jobs: Collection[JobId]) -> dict[JobId, QueueListing]:
        """Cancel the `jobs` that the queue lists as this run's, and return their prior states.

        Some queues complain of a job that has just ended, so only asking again shows success.
        """
        found: dict[JobId, QueueListing] = {}
        for there in _by_site(jobs).values():
            with suppress(ClusterError):
                found |= (states := self.states(there))
                ours = [job for job, state in states.items() if state.is_ours and not state.is_over]
                for command in self.cancel_commands(ours):
                    _run(command)
        return found

    def cancel_commands(self, jobs: Collection[JobId]) -> list[list[str]]:
        system, commands = self.system, []
        for site, there in _by_site(jobs).items():
            options = [word.format(site=site) for word in system.cancel_at_site if site]
            form = system.job_at_site if site and site not in self._aliases else "{number}"
            names = [form.format(number=job.number, site=site) for job in there]
            commands.append([system.cancel_command, *options, *names])
        return commands


def _by_site(jobs: Collection[JobId]) -> dict[str, list[JobId]]:
    groups = defaultdict(list)
    for job in jobs:
        groups[job.site].append(job)
    return groups


def _run(command: list[str], **options: Any) -> "subprocess.CompletedProcess[str]":
    try:
        return subprocess.run(
            command,
            **{"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, **options},
            stderr=subprocess.PIPE,
            env={k: v for k, v in os.environ.items() if not k.startswith(_UNWANTED_VARIABLES)},
            start_new_session=True,  # Ctrl-C must not cut a submission short.
            errors="replace",
            timeout=_COMMAND_TIMEOUT,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClusterError(f"{command[0]} failed: {error}. Check that the queue is up.") from error
