"""A profile becomes a job script, through dask-jobqueue, which itself quotes nothing."""

import math
import re
import shlex
from pathlib import Path
from typing import Any
from unittest.mock import patch

from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.profile import Profile

# On import it takes over Ctrl-C, so that a run would exit unsaved, and fails off the main thread.
with patch("signal.signal"):
    from dask_jobqueue import htcondor, lsf, pbs, sge, slurm

#: One process samples on each core, so more threads would only fight. Dask's profiler slows tasks.
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}
_JOB_CLASSES = {
    "slurm": slurm.SLURMJob,
    "pbs": pbs.PBSJob,
    "sge": sge.SGEJob,
    "lsf": lsf.LSFJob,
    "htcondor": htcondor.HTCondorJob,
}


def job_script(profile: Profile, folder: JobFolder, scheduler: str, name: str) -> str:
    """The script of the job `name`, whose workers are `name` or `name`-0, `name`-1, ...

    It is submitted from `folder`, so that no directive has to hold a path.
    """
    base = _JOB_CLASSES[profile.system]
    # The queue enforces the memory. Dask's own limit would pause a worker, and with it the run.
    job_class = type(base.__name__, (base,), {"worker_process_memory": 0})
    options = {
        "name": name,
        "job_name": f"mimc-{name}",
        "cores": profile.cores,
        "processes": profile.cores,
        "memory": profile.memory,
        "shebang": "#!/bin/bash",
        "python": f"exec {shlex.quote(profile.python)}",
        "death_timeout": math.ceil(profile.start_timeout),
        "worker_extra_args": list(map(shlex.quote, _worker_options(profile, folder, scheduler))),
        "job_script_prologue": _prologue(profile),
    }
    log = folder.log(name).name
    if profile.system == "htcondor":
        return _submit_description(job_class, scheduler, options, profile, log)
    own, directives = _resources(profile, log)
    job = job_class(
        shlex.quote(scheduler),
        **options,
        **own,
        queue=_quoted(profile.queue),
        job_directives_skip=profile.skip_directives,
        job_extra_directives=directives + profile.directives,
    )
    return str(job.job_script())


def _quoted(value: str | None) -> str | None:
    """For a directive. The profile has refused whatever double quotes cannot hold."""
    return value if value is None or re.fullmatch(r"[\w.,:@/+=\-]+", value) else f'"{value}"'


def _prologue(profile: Profile) -> list[str]:
    environment = _ENVIRONMENT | profile.environment
    return [
        f"cd {shlex.quote(str(Path.cwd()))}",
        *profile.setup,
        *(f"export {name}={shlex.quote(value)}" for name, value in environment.items()),
    ]


def _worker_options(profile: Profile, folder: JobFolder, scheduler: str) -> list[str]:
    # Left alone, a worker listens on every network, even when its scheduler is on none.
    is_loopback = scheduler.startswith("tls://127.") and not profile.worker_interface
    options = {
        "--protocol": "tls",
        "--tls-ca-file": folder.certificate,
        "--tls-cert": folder.certificate,
        "--tls-key": folder.key,
        "--lifetime": f"{profile.lifetime:.1f}s",
        "--host": "127.0.0.1" if is_loopback else None,
        "--interface": profile.worker_interface,
        "--local-directory": profile.scratch,
        # A worker serves HTTP even without a dashboard, by default to the whole network.
        "--dashboard-address": "127.0.0.1:0",
    }
    return [*(f"{key}={value}" for key, value in options.items() if value), "--no-dashboard"]


def _resources(profile: Profile, log: str) -> tuple[dict[str, Any], list[str]]:
    """The options that dask-jobqueue names differently for each system, and what it leaves out."""
    minutes, seconds = divmod(math.ceil(profile.walltime), 60)
    clock = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    account = _quoted(profile.account)
    match profile.system:
        case "slurm":
            memory = f"{math.ceil(profile.memory / 2**20)}M"
            return {"walltime": clock, "account": account, "job_mem": memory}, [f"-o {log}"]
        case "pbs":
            return {"walltime": clock, "account": account}, [f"-o {log}", "-j oe"]
        case "sge":  # It counts memory by the slot.
            memory = f"h_rss={math.ceil(profile.memory / profile.cores / 2**20)}M"
            own = {"walltime": clock, "project": account, "resource_spec": memory}
            return own, [f"-o {log}", "-S /bin/bash"]
        case _:  # LSF counts whole minutes, and dask-jobqueue does quote its project.
            minutes += bool(seconds)
            clock = f"{minutes // 60:02}:{minutes % 60:02}"
            return {"walltime": clock, "project": profile.account}, [f"-o {log}"]


def _submit_description(
    job_class: type, scheduler: str, options: dict[str, Any], profile: Profile, log: str
) -> str:
    """HTCondor takes the whole script as one line of arguments, in which it expands macros."""
    # Under `eval`, a comment or a trailing & in one line cannot swallow the next.
    lines = [f"eval {shlex.quote(line)}" for line in options["job_script_prologue"]]
    job = job_class(scheduler, **options | {"job_script_prologue": lines}, disk=profile.disk)
    job.executable = "/bin/bash"
    header = job.job_header_dict
    header |= {"batch_name": options["job_name"], "output": log, "error": log}
    if profile.account:
        header["accounting_group"] = profile.account
    for skipped in profile.skip_directives:
        header.pop(skipped, None)
    for directive in profile.directives:
        key, _, value = directive.partition("=")
        header[key.strip()] = value.strip()
    before, marker, arguments = str(job.job_script()).rpartition("\nArguments = ")
    return before + marker + arguments.replace("$", "$(DOLLAR)")
