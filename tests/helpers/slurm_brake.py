"""Preloaded by workers, so that a test decides how long a run lasts, on a machine of any speed.

While the file `brake` exists, a worker serves eight tasks, then leaves a mark and holds on.
If it then finds the file `gil`, it holds the interpreter lock for the seconds written there.
Once there is a mark, other workers hold at once, so that none finishes a short run unseen.
"""

import ctypes
import os
import re
import time
from itertools import count
from pathlib import Path

from mimc_dist.execution.tasks import serialisation

FREE_TASKS = 8


def dask_setup(worker):
    serve, served = serialisation.serve, count()
    job = os.environ.get("SLURM_JOB_ID") or os.environ.get("JOB_ID")
    job = (
        job
        or re.search(r"(?m)^ClusterId = (\d+)", Path(os.environ["_CONDOR_JOB_AD"]).read_text())[1]
    )

    def braked(*arguments):
        if next(served) >= FREE_TASKS or any(Path().glob("held-*")):
            while Path("brake").exists() and worker.status.name == "running":
                Path(f"held-{job}").write_text(str(os.getpid()))
                time.sleep(0.2)
            if Path("gil").exists():
                seconds = int(Path("gil").read_text())
                Path("gil").unlink()
                ctypes.PyDLL(None).sleep(seconds)
                Path(f"let-go-{job}").touch()
        return serve(*arguments)

    serialisation.serve = braked
