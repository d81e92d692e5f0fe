"""Retries: the count of each block's failures, and the error once one has failed every time."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from mimc_dist.common.arrays import Index
from mimc_dist.common.errors import FailedBlock, SamplingError
from mimc_dist.execution.tasks.task import Task

#: A block that fails this many times ends the run.
ATTEMPTS = 4
_MENDING = "Mend that and resume; or start a new run, if the mend changes other results too."
#: Saves a failure's log, given whether it ends the run, and returns its path; or "" if it did not.
KeepLog = Callable[[FailedBlock, bool], str]


class Retries:
    """The failures of a run's blocks. A block is always drawn again with the same random numbers.

    To draw another in its place would bias the estimate toward inputs on which the solver works.
    """

    def __init__(self, keep_log: KeepLog) -> None:
        self._keep_log = keep_log
        self._workers: dict[tuple[Index, int], list[str]] = defaultdict(list)
        self._first: dict[tuple[Index, int], str] = {}
        #: A note for the run's result, once a block that had failed has succeeded.
        self.note = ""

    @property
    def activity(self) -> str:
        """What a run's progress says while failed blocks are being tried again."""
        return f"failed calls to try again: {len(self._workers)}" * bool(self._workers)

    def pieces(self, task: Task, failure: FailedBlock) -> list[Task]:
        """The tasks that replace a failed one, with its failed block alone; or raise, at last."""
        (workers := self._workers[key := (task.index, failure.block)]).append(failure.worker)
        path = self._keep_log(failure, len(workers) >= ATTEMPTS)
        log = f"\n  Its log: {path}" * bool(path)
        if len(workers) >= ATTEMPTS:
            places = " and ".join(dict.fromkeys(workers))
            again = f"\n  To repeat it: {failure.command}" * bool(failure.command)
            verdict = f"It failed all {ATTEMPTS} times, in {places}.\n  {_MENDING}"
            raise SamplingError(f"{failure}\n  {verdict}{log}{again}") from failure.__cause__
        reason = str(failure).partition("\n")[0]
        self._first.setdefault(key, f"The first was in {failure.worker}. {reason}{log}")
        block = failure.block
        spans = (block, block + 1), (task.first, block), (block + 1, task.stop)
        return [replace(task, first=first, stop=stop) for first, stop in spans if first < stop]

    def succeeded(self, task: Task) -> None:
        self._workers.pop(key := (task.index, task.first), None)
        if (first := self._first.pop(key, None)) and not self.note:
            self.note = f"Some calls failed, and succeeded when they were tried again. {first}"
