"""What each kind of queue calls its commands, and how to read what they print."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto


class Phase(Enum):
    WAITING = auto()
    RUNNING = auto()
    #: In an error state, in which it would stay for ever.
    STUCK = auto()
    ENDING = auto()
    ENDED = auto()
    #: Ended by a person or by the queue, through no fault of its own.
    REMOVED = auto()


@dataclass(frozen=True)
class System:
    name: str
    submit_command: str
    #: Each finds a job's `number`, and perhaps its `site`, in what `submit_command` prints. The
    #: plainest comes last, since a site's banner may hold a bare number too.
    receipt_patterns: tuple[str, ...]
    cancel_command: str
    #: Its lines must hold the start of each job's name.
    list_command: tuple[str, ...]
    #: Finds `number`, `state` and perhaps `reason` in a line that `list_command` prints.
    row_pattern: str
    #: A pattern for the states of each phase. Any other state counts as waiting.
    phases: Mapping[Phase, str]
    #: How a directive begins, and a pattern that finds the name in one that names the job.
    prefix: str
    naming_pattern: str
    #: For a job at a site: what makes `list_command` ask there, and what `cancel_command` takes.
    list_at_site: tuple[str, ...] = ()
    cancel_at_site: tuple[str, ...] = ()
    job_at_site: str = "{number}"
    reads_stdin: bool = False


SYSTEMS = {
    "slurm": System(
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
            Phase.RUNNING: "RUNNING",
            Phase.STUCK: "SPECIAL_EXIT",
            Phase.ENDING: "COMPLETING|STAGE_OUT",
            Phase.ENDED: "COMPLETED|FAILED|TIMEOUT|OUT_OF_MEMORY|DEADLINE",
            Phase.REMOVED: "CANCELLED|PREEMPTED|NODE_FAIL|BOOT_FAIL|REVOKED",
        },
        prefix="#SBATCH",
        naming_pattern=r"(?:-J\s*|--job-name[=\s]+)",
        list_at_site=("--clusters={site}",),
        cancel_at_site=("--clusters={site}",),
    ),
    "pbs": System(
        "PBS",
        "qsub",
        (r"^(?P<number>\d+)\.(?P<site>[A-Za-z]\S*)$", r"^(?P<number>\d+)(?:\.(?P<site>\S+))?$"),
        "qdel",
        ("qstat", "-u", "{user}"),
        r"^(?P<number>\d+)\S* .* (?P<state>[A-Z]) +\S+ *$",
        {Phase.RUNNING: "R", Phase.ENDING: "E", Phase.ENDED: "C|F|X"},
        prefix="#PBS",
        naming_pattern=r"-N\s*",
        list_at_site=("@{site}",),
        job_at_site="{number}.{site}",
    ),
    "sge": System(
        "Grid Engine",
        "qsub",
        (r"^Your job (?P<number>\d+) \(", r"^(?P<number>\d+)$"),
        "qdel",
        ("qstat", "-u", "{user}"),
        r"^ *(?P<number>\d+) +\S+ +\S+ +\S+ +(?P<state>\S+).*",
        {Phase.STUCK: "E.*", Phase.ENDING: "d.*", Phase.RUNNING: "R?[rt]"},
        prefix="#$",
        naming_pattern=r"-N\s+",
    ),
    "lsf": System(
        "LSF",
        "bsub",
        (r"Job <(?P<number>\d+)> is submitted",),
        "bkill",
        ("bjobs", "-w"),
        r"^(?P<number>\d+) +\S+ +(?P<state>\S+).*",
        {Phase.RUNNING: "RUN", Phase.ENDED: "DONE|EXIT|ZOMBI"},
        prefix="#BSUB",
        naming_pattern=r"-J\s*",
        reads_stdin=True,
    ),
    "htcondor": System(
        "HTCondor",
        "condor_submit",
        (r"submitted to cluster (?P<number>\d+)",),
        "condor_rm",
        ("condor_q", "{user}", "-af", "ClusterId", "JobStatus", "HoldReason", "JobBatchName"),
        r"^(?P<number>\d+) (?P<state>\d)(?P<reason>.*) \S+$",
        {
            Phase.RUNNING: "2",
            Phase.REMOVED: "3",
            Phase.ENDED: "4",
            Phase.STUCK: "5",
            Phase.ENDING: "6",
        },
        prefix="",
        naming_pattern=r"(?i:batch_name|\+?JobBatchName)\s*=\s*",
    ),
}
