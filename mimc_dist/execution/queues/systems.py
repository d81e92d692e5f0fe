"""Talking to each kind of queue: submitting, asking and cancelling, by its own commands.

dask-jobqueue cannot ask about a job, and only logs a refusal, so both would look like waiting.
"""

import getpass
import os
import re
import subprocess
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from mimc_dist.errors import ClusterError

_COMMAND_TIMEOUT = 120


class Phase(Enum):
    WAITING = auto()
    RUNNING = auto()
    #: In an error state, in which it would stay for ever.
    STUCK = auto()
    ENDING = auto()
    ENDED = auto()
    #: Ended by a person or by the queue, through no fault of its own.
    REMOVED = auto()


class State(NamedTuple):
    phase: Phase
    #: In the queue's own words.
    words: str


GONE = State(Phase.ENDED, "no longer in the queue")


@dataclass(frozen=True)
class System:
    name: str
    submit_command: str
    #: Finds the job's id in what `submit_command` prints.
    receipt_pattern: str
    cancel_command: str
    list_command: tuple[str, ...]
    #: Finds `id`, `state` and perhaps `reason` in a line that `list_command` prints.
    row_pattern: str
    #: A pattern for the states of each phase. Any other state counts as waiting.
    phases: Mapping[Phase, str]
    reads_stdin: bool = False

    def submit(self, script: Path, receipt: Path, keep_open: int) -> str:
        """Submit `script` from its folder, and return the job's id.

        The command itself writes `receipt` and holds the descriptor `keep_open`, so the janitor
        learns of the job even if this process is killed meanwhile.
        """
        command = [self.submit_command, *([] if self.reads_stdin else [script.name])]
        with script.open() as source, receipt.open("w") as out:
            done = _run(command, stdin=source, stdout=out, cwd=script.parent, pass_fds=[keep_open])
        if job := self.job_in(receipt):
            return job
        said = f"{done.stderr}\n{receipt.read_text(errors='replace')}".strip()
        raise ClusterError(
            f"{self.name} rejected the job. {self.submit_command} ended with status "
            f"{done.returncode} and said:\n{said or '(nothing)'}\n"
            f"Correct the profile. The job script is {script}."
        )

    def job_in(self, receipt: Path) -> str | None:
        found = re.search(self.receipt_pattern, receipt.read_text(errors="replace"), re.MULTILINE)
        return found[1] if found else None

    def states(self, jobs: Collection[str]) -> dict[str, State]:
        """Raises ClusterError if the queue does not answer, which says nothing about the jobs."""
        done = _run([word.replace("{user}", getpass.getuser()) for word in self.list_command])
        if done.returncode and not re.search("No .*job found", done.stderr):  # LSF, when empty
            raise ClusterError(f"{self.list_command[0]} failed: {done.stderr.strip()}")
        listed = {}
        for row in re.finditer(self.row_pattern, done.stdout, re.MULTILINE):
            matching = (p for p, codes in self.phases.items() if re.fullmatch(codes, row["state"]))
            reason = (row.groupdict().get("reason") or "").strip()
            words = row["state"] + ("" if reason in ("", "None", "undefined") else f": {reason}")
            listed[row["id"]] = State(next(matching, Phase.WAITING), words)
        return {job: listed.get(job, GONE) for job in jobs}

    def cancel(self, jobs: Collection[str]) -> None:
        """Some queues complain of a job that has just ended, so only `states` shows success."""
        if jobs:
            with suppress(ClusterError):
                _run([self.cancel_command, *jobs])


def _run(command: list[str], **options: Any) -> "subprocess.CompletedProcess[str]":
    # A user's standing filters would hide our jobs, and Ctrl-C must not cut a submission short.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command,
            **{"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, **options},
            stderr=subprocess.PIPE,
            env=environment,
            start_new_session=True,
            errors="replace",
            timeout=_COMMAND_TIMEOUT,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClusterError(f"{command[0]} failed: {error}. Check that the queue is up.") from error


SYSTEMS = {
    "slurm": System(
        "Slurm",
        "sbatch",
        r"^(?:Submitted batch job )?(\d+)(?:$|;| on cluster)",
        "scancel",
        ("squeue", "--noheader", "--all", "--states=all", "--user={user}", "--format=%i %T %r"),
        r"^(?P<id>\d+) (?P<state>\S+)(?P<reason>.*)",
        {
            Phase.RUNNING: "RUNNING",
            Phase.STUCK: "SPECIAL_EXIT",
            Phase.ENDING: "COMPLETING|STAGE_OUT",
            Phase.ENDED: "COMPLETED|FAILED|TIMEOUT|OUT_OF_MEMORY|DEADLINE",
            Phase.REMOVED: "CANCELLED|PREEMPTED|NODE_FAIL|BOOT_FAIL|REVOKED",
        },
    ),
    "pbs": System(
        "PBS",
        "qsub",
        r"^(\d+)(?:\.\S+)?$",
        "qdel",
        ("qstat", "-u", "{user}"),
        r"^(?P<id>\d+)\S* .* (?P<state>[A-Z]) +\S+ *$",
        {Phase.RUNNING: "R", Phase.ENDING: "E", Phase.ENDED: "C|F|X"},
    ),
    "sge": System(
        "Grid Engine",
        "qsub",
        r"^(?:Your job )?(\d+)(?:$| \()",
        "qdel",
        ("qstat", "-u", "{user}"),
        r"^ *(?P<id>\d+) +\S+ +\S+ +\S+ +(?P<state>\S+)",
        {Phase.STUCK: "E.*", Phase.ENDING: "d.*", Phase.RUNNING: "R?[rt]"},
    ),
    "lsf": System(
        "LSF",
        "bsub",
        r"Job <(\d+)> is submitted",
        "bkill",
        ("bjobs", "-w"),
        r"^(?P<id>\d+) +\S+ +(?P<state>\S+)",
        {Phase.RUNNING: "RUN", Phase.ENDED: "DONE|EXIT|ZOMBI"},
        reads_stdin=True,
    ),
    "htcondor": System(
        "HTCondor",
        "condor_submit",
        r"submitted to cluster (\d+)",
        "condor_rm",
        ("condor_q", "{user}", "-af", "ClusterId", "JobStatus", "HoldReason"),
        r"^(?P<id>\d+) (?P<state>\d)(?P<reason>.*)",
        {
            Phase.RUNNING: "2",
            Phase.REMOVED: "3",
            Phase.ENDED: "4",
            Phase.STUCK: "5",
            Phase.ENDING: "6",
        },
    ),
}
