"""Worker faults: the ways in which a worker can be connected and yet deliver nothing."""

from dataclasses import dataclass, field
from enum import Enum


class WorkerFault(Enum):
    """A worker's fault. Each value completes the sentence "Worker NAME ..." in a message."""

    STOPPED = "is frozen: its process was stopped, as by SIGSTOP or a debugger"
    HUNG = "is frozen: its node or its whole job has stopped answering"
    UNREACHABLE = (
        "is unreachable: it finishes batches, but the scheduler cannot connect back to fetch them. "
        "Check firewalls, and the network on which the workers listen"
    )
    SILENT = "is silent: it is frozen, or its sampler holds Python's interpreter lock (the GIL)"
    BUSY = "is silent but at work: its sampler holds Python's interpreter lock (the GIL)"
    SLOW = "is slow: it has held a batch for far longer than such batches take"

    @property
    def is_working(self) -> bool:
        """Whether the worker is known to be doing its work."""
        return self in (WorkerFault.BUSY, WorkerFault.SLOW)

    @property
    def is_hopeless(self) -> bool:
        """Whether the worker is known to be frozen or unreachable. Only such workers are killed."""
        return self in (WorkerFault.STOPPED, WorkerFault.HUNG, WorkerFault.UNREACHABLE)


@dataclass
class FaultHistory:
    """The worker faults seen on a cluster, kept so that later runs need not find them again."""

    #: By address: why each silent worker sends no heartbeats; when each fault became hopeless.
    causes: dict[str, WorkerFault] = field(default_factory=dict)
    hopeless_since: dict[str, float] = field(default_factory=dict)
    #: For each worker still faulty when a run ended: the time until which it gets no batches.
    cooldowns: dict[str, float] = field(default_factory=dict)
