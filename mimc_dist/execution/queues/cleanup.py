"""A small process that outlives the driver, to cancel its jobs and remove its keys.

It waits on a pipe, which the operating system closes however the driver ends. A run that ends
well takes the same path, so there is one way of cleaning up, and a second Ctrl-C cannot stop it.
"""

import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from mimc_dist.execution.queues.commands import GONE, JobId, QueueCommands
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.systems import SYSTEMS

#: The seconds to wait after each attempt to cancel: a queue may be down for a while.
_PAUSES = (0.2, 0.3, 0.5, 1, 1, 2, 5, 10, 20, 60, 200)
#: The driver waits this long for the cleanup, which then goes on alone.
_PATIENCE = 20.0


class CleanupProcess:
    def __init__(self, system: str, job_name: str, folder: JobFolder) -> None:
        #: The cleanup waits for every process that holds this descriptor.
        reader, self.lifeline = os.pipe()
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__, system, job_name, folder.path],
            stdin=reader,
            stdout=subprocess.DEVNULL,
            cwd=Path(__file__).parents[3],  # from where this very package is imported
            start_new_session=True,
        )
        os.close(reader)

    def begin(self) -> None:
        """Start the cleanup now, without waiting for forked processes to close the pipe."""
        with suppress(OSError):
            os.write(self.lifeline, b".")

    def close(self) -> None:
        os.close(self.lifeline)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_PATIENCE)


def _clean_up(queue: QueueCommands, folder: JobFolder) -> None:
    # A job that starts without the key ends at once, even if it cannot be cancelled.
    for secret in (folder.key, folder.certificate):
        with suppress(OSError):
            secret.unlink()
    receipts = {job: file for file in folder.receipts() if (job := queue.job_in(file))}
    jobs, seen, doubtful = list(receipts), set[JobId](), []
    for pause in _PAUSES:
        states = queue.cancel(jobs)
        seen |= {job for job, state in states.items() if state != GONE}
        for job, state in states.items():
            is_awaited = job not in seen and folder.may_yet_appear(receipts[job].stem)
            if not (state.is_ours or state.is_over):
                doubtful.append(job)
            if not state.is_ours or (state.is_over and not is_awaited):
                jobs.remove(job)
        if not jobs:
            break
        time.sleep(pause)
    if left := jobs + doubtful:
        commands = "; ".join(map(shlex.join, queue.cancel_commands(left)))
        sys.exit(
            f"mimc: the queue did not confirm that some jobs were this run's ({queue.job_name}), "
            f"or that they ended. If they are its, run: {commands}"
        )
    for receipt in folder.receipts():
        receipt.unlink()


if __name__ == "__main__":
    # A queue that ends the driver's own job signals every process in it.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    os.read(sys.stdin.fileno(), 1)
    _clean_up(QueueCommands(SYSTEMS[sys.argv[1]], sys.argv[2]), JobFolder(Path(sys.argv[3])))
