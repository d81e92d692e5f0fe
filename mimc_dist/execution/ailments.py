"""The ways in which a worker can be connected and yet deliver nothing."""

from dataclasses import dataclass, field
from enum import Enum


class Ailment(Enum):
    """Each value goes on from "Worker NAME ..."."""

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
    def is_honest(self) -> bool:
        """Whether the worker is known to be doing its work."""
        return self in (Ailment.BUSY, Ailment.SLOW)

    @property
    def is_hopeless(self) -> bool:
        """Whether it is known not to be. No other worker is ever ended."""
        return self in (Ailment.STOPPED, Ailment.HUNG, Ailment.UNREACHABLE)


@dataclass
class History:
    """What one run on a cluster hands to the next, by worker, so that a series learns it once."""

    #: Why each silent one is, and since when each has been known to be of no use.
    causes: dict[str, Ailment] = field(default_factory=dict)
    hopeless_since: dict[str, float] = field(default_factory=dict)
    #: Until when to do without those that still ailed when a run ended.
    resting: dict[str, float] = field(default_factory=dict)
