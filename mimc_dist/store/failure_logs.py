"""The logs of a solver's failed calls, which a run folder keeps in `failures/`."""

import os
import tempfile
from contextlib import suppress

from mimc_dist.common.errors import FailedBlock, StorageError
from mimc_dist.store.folder import FAILURES, Folder

#: The most logs that are kept of failures that did not end the run.
_MOST_LOGS = 100


def keep_log(folder: Folder | None, failure: FailedBlock, is_fatal: bool) -> str:
    """Save a failure's log and return its path, or "". With no folder, only a program's last is."""
    parts = [str(failure), f"It ran in {failure.worker}.", failure.command, failure.log]
    data = "\n\n".join(filter(None, parts)).encode(errors="backslashreplace")
    with suppress(OSError, StorageError):  # The failure itself is what must be reported.
        if folder:
            number = 1 + len(list(folder.path.glob(f"{FAILURES}/*.log")))
            if is_fatal or number <= _MOST_LOGS:
                while folder.has(name := f"{FAILURES}/{number}.log"):
                    number += 1
                folder.write_copies({name: data})
                return str(folder.path / name)
        elif is_fatal and failure.command:
            descriptor, path = tempfile.mkstemp(".log", "mimc-failure-")
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
            return path
    return ""
