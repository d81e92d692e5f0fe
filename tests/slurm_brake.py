"""Preloaded by workers, so that a test decides how long a run lasts, on a machine of any speed.

While the file `brake` exists, a worker serves eight tasks, then leaves a mark and holds on.
"""

import os
import time
from itertools import count
from pathlib import Path

from mimc_dist.execution import shipping


def dask_setup(worker):
    serve, served = shipping.serve, count()

    def braked(*arguments):
        if next(served) >= 8:
            while Path("brake").exists() and worker.status.name == "running":
                Path(f"held-{os.environ['SLURM_JOB_ID']}").write_text(str(os.getpid()))
                time.sleep(0.2)
        return serve(*arguments)

    shipping.serve = braked
