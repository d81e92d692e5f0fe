"""The supported queue systems: their resource options, their commands and their output formats."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple


class JobPhase(Enum):
    """A job's phase, in terms that all queues share."""

    WAITING = auto()
    RUNNING = auto()
    #: Held in an error state, which the job would never leave by itself.
    STUCK = auto()
    ENDING = auto()
    ENDED = auto()
    #: Ended by a person or by the queue, through no fault of the job's.
    REMOVED = auto()


class JobResources(NamedTuple):
    """What one job needs. `memory` is in bytes, and `log` names the file for its output."""

    cores: int
    memory: int
    seconds: int
    account: str | None
    log: str

    @property
    def clock(self) -> str:
        return f"{self.seconds // 3600:02}:{self.seconds // 60 % 60:02}:{self.seconds % 60:02}"


#: The options that dask-jobqueue names differently for each system, and the directives it omits.
JobOptions = tuple[dict[str, Any], list[str]]


def quoted(value: str | None) -> str | None:
    """A value quoted for a job directive. Profile validation has refused unquotable characters."""
    return value if value is None or re.fullmatch(r"[\w.,:@/+=\-]+", value) else f'"{value}"'


def _slurm(job: JobResources) -> JobOptions:
    memory, account = f"{math.ceil(job.memory / 2**20)}M", quoted(job.account)
    return {"walltime": job.clock, "account": account, "job_mem": memory}, [f"-o {job.log}"]


def _pbs(job: JobResources) -> JobOptions:
    return {"walltime": job.clock, "account": quoted(job.account)}, [f"-o {job.log}", "-j oe"]


def _sge(job: JobResources) -> JobOptions:
    memory = f"h_rss={math.ceil(job.memory / job.cores / 2**20)}M"  # It counts by the slot.
    options = {"walltime": job.clock, "project": quoted(job.account), "resource_spec": memory}
    return options, [f"-o {job.log}", "-S /bin/bash"]


def _lsf(job: JobResources) -> JobOptions:
    """LSF's job options. The walltime is in whole minutes; dask-jobqueue quotes the project."""
    hours, minutes = divmod(math.ceil(job.seconds / 60), 60)
    return {"walltime": f"{hours:02}:{minutes:02}", "project": job.account}, [f"-o {job.log}"]


@dataclass(frozen=True)
class QueueSystem:
    """One kind of job queue: its commands, its directives and the patterns of its output."""

    name: str
    submit_command: str
    #: Patterns that find a job's `number`, and perhaps `site`, in `submit_command`'s output. The
    #: plainest comes last, since a site's banner may hold a bare number too.
    receipt_patterns: tuple[str, ...]
    cancel_command: str
    #: The command that lists the user's jobs. Each line must hold the start of the job's name.
    list_command: tuple[str, ...]
    #: Finds `number`, `state` and perhaps `reason` in a line that `list_command` prints.
    row_pattern: str
    #: A pattern for the states of each phase. Any other state counts as waiting.
    phases: Mapping[JobPhase, str]
    #: The prefix of a directive, and a pattern for the option that gives the job's name.
    prefix: str
    naming_pattern: str
    #: The class in the module `dask_jobqueue.<key in SYSTEMS>`. `resources` is None for a system
    #: that takes a submit description, not a script.
    job_class: str
    resources: Callable[[JobResources], JobOptions] | None
    naming_option: str = "-N"
    #: For `cores` and `memory`, patterns for the directives that book them.
    bookings: Mapping[str, str] = field(default_factory=dict)
    #: A walltime of up to this many colon-separated parts ends in minutes; a longer, in seconds.
    parts_to_minutes: int = 0
    #: For a job at a `site`: extra arguments to list it and to cancel it, and the form of its id.
    list_at_site: tuple[str, ...] = ()
    cancel_at_site: tuple[str, ...] = ()
    job_at_site: str = "{number}"
    reads_stdin: bool = False
    #: Readable names for the queue's cryptic state codes.
    state_names: Mapping[str, str] = field(default_factory=dict)
    #: A pattern for directives that hold a job on purpose, so that a held job is not `STUCK`.
    hold_pattern: str = "(?!)"
    #: Whether a job's log stays on its node until the job has ended.
    spools_log: bool = False
    #: Whether a job's `site` may be only another name for the default server, as in Torque.
    has_aliases: bool = False


SYSTEMS = {
    "slurm": QueueSystem(
        "Slurm",
        "sbatch",
        (
            r"^Submitted batch job (?P<number>\d+)(?: on cluster (?P<site>\S+))?",
            r"^(?P<number>\d+)(?:;(?P<site>\S+))?$",
        ),
        "scancel",
        ("squeue", "--noheader", "--all", "--states=all", "--user={user}", "--format=%i %T %r %j"),
        r"^(?P<number>\d+) (?P<state>\S+)(?P<reason>.*) \S+$",
        {
            JobPhase.RUNNING: "RUNNING",
            JobPhase.STUCK: "SPECIAL_EXIT",
            JobPhase.ENDING: "COMPLETING|STAGE_OUT",
            JobPhase.ENDED: "COMPLETED|FAILED|TIMEOUT|OUT_OF_MEMORY|DEADLINE",
            JobPhase.REMOVED: "CANCELLED|PREEMPTED|NODE_FAIL|BOOT_FAIL|REVOKED",
        },
        prefix="#SBATCH",
        naming_pattern=r"(?:-J\s*|--job-name[=\s]+)",
        job_class="SLURMJob",
        resources=_slurm,
        naming_option="-J",
        bookings={"cores": r"-[cn] *\d|--cpus-per-task|--ntasks", "memory": r"--mem(=| |-per-cpu)"},
        parts_to_minutes=1,
        list_at_site=("--clusters={site}",),
        cancel_at_site=("--clusters={site}",),
    ),
    "pbs": QueueSystem(
        "PBS",
        "qsub",
        (r"^(?P<number>\d+)\.(?P<site>[A-Za-z]\S*)$", r"^(?P<number>\d+)(?:\.(?P<site>\S+))?$"),
        "qdel",
        ("qstat", "-u", "{user}"),
        r"^(?P<number>\d+)\S* .* (?P<state>[A-Z]) +\S+ *$",
        {JobPhase.RUNNING: "R", JobPhase.STUCK: "H", JobPhase.ENDING: "E", JobPhase.ENDED: "C|F|X"},
        prefix="#PBS",
        naming_pattern=r"-N\s*",
        job_class="PBSJob",
        resources=_pbs,
        list_at_site=("@{site}",),
        job_at_site="{number}.{site}",
        state_names={"H": "H, as after 21 failed starts; qstat -f gives the reason"},
        hold_pattern=r"-h\b|-W.*\bdepend=",
        spools_log=True,
        has_aliases=True,
    ),
    "sge": QueueSystem(
        "Grid Engine",
        "qsub",
        (r"^Your job (?P<number>\d+) \(", r"^(?P<number>\d+)$"),
        "qdel",
        ("qstat", "-u", "{user}"),
        r"^ *(?P<number>\d+) +\S+ +\S+ +\S+ +(?P<state>\S+).*",
        {JobPhase.STUCK: "E.*", JobPhase.ENDING: "d.*", JobPhase.RUNNING: "R?[rt]"},
        prefix="#$",
        naming_pattern=r"-N\s+",
        job_class="SGEJob",
        resources=_sge,
    ),
    "lsf": QueueSystem(
        "LSF",
        "bsub",
        (r"Job <(?P<number>\d+)> is submitted",),
        "bkill",
        ("bjobs", "-w"),
        r"^(?P<number>\d+) +\S+ +(?P<state>\S+).*",
        {JobPhase.RUNNING: "RUN", JobPhase.ENDED: "DONE|EXIT|ZOMBI"},
        prefix="#BSUB",
        naming_pattern=r"-J\s*",
        job_class="LSFJob",
        resources=_lsf,
        naming_option="-J",
        bookings={"cores": r"-n ", "memory": r"-M "},
        parts_to_minutes=2,
        reads_stdin=True,
        spools_log=True,
    ),
    "htcondor": QueueSystem(
        "HTCondor",
        "condor_submit",
        (r"submitted to cluster (?P<number>\d+)",),
        "condor_rm",
        ("condor_q", "{user}", "-af", "ClusterId", "JobStatus", "HoldReason", "JobBatchName"),
        r"^(?P<number>\d+) (?P<state>\d)(?P<reason>.*) \S+$",
        {JobPhase.RUNNING: "2", JobPhase.REMOVED: "3", JobPhase.ENDED: "4"}
        | {JobPhase.STUCK: "5", JobPhase.ENDING: "6"},
        prefix="",
        naming_pattern=r"(?i:batch_name|\+?JobBatchName)\s*=\s*",
        job_class="HTCondorJob",
        resources=None,
        bookings={"cores": r"(?i:request_?cpus)", "memory": r"(?i:request_?memory)"},
        state_names={"1": "Idle", "2": "Running", "3": "Removed", "4": "Completed"}
        | {"5": "Held", "6": "Transferring output", "7": "Suspended"},
        hold_pattern=r"(?i)hold\s*=\s*true",
    ),
}
