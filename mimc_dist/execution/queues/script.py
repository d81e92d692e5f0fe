"""The job script of a profile, written by dask-jobqueue from values that are shell-quoted here."""

import math
import re
import shlex
import sys
from pathlib import Path
from typing import Any

from mimc_dist.execution.clusters.dask_internals import internal
from mimc_dist.execution.clusters.worker_versions import PYTHON
from mimc_dist.execution.queues.job_folder import JobFolder
from mimc_dist.execution.queues.jobqueue import make_job
from mimc_dist.execution.queues.profile import Profile
from mimc_dist.execution.queues.systems import SYSTEMS, JobResources, quoted
from mimc_dist.execution.thread_limits import ONE_THREAD

#: The variable that tells a job's workers when to leave, in seconds since 1970.
DEADLINE = "MIMC_JOB_DEADLINE"

#: A job's environment: one thread for numerical libraries, and no Dask profiler, which slows tasks.
_ENVIRONMENT = ONE_THREAD | {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
#: HTCondor starts a job with no HOME or USER, and not in a login shell, where `module` is defined.
#: This command sets both and runs $0, the job's script, in one. HTCondor needs the doubled quotes.
_LOGIN_SHELL = 'export HOME=${HOME:-~} USER=${USER:-$(id -un)}; exec /bin/bash -l -c ""$0""'


def job_name(profile: Profile, folder: JobFolder) -> str:
    """The queue's name for all of a run's jobs: as a directive sets it, or else mimc-TOKEN."""
    pattern = rf"""(?:^|\s){SYSTEMS[profile.system].naming_pattern}("[^"]+"|'[^']+'|\S+)"""
    named = [name for directive in profile.directives for name in re.findall(pattern, directive)]
    return named[-1].strip("\"'") if named else f"mimc-{folder.token}"


def job_script(profile: Profile, folder: JobFolder, scheduler: str, name: str) -> str:
    """The script of the job `name`, whose workers are `name` or `name`-0, `name`-1, ...

    It is submitted from `folder`, so that no directive has to hold a path.
    """
    inherited = dict(profile.site.options)
    python = inherited.pop("python", None) or shlex.quote(profile.python)
    arguments = map(shlex.quote, _worker_options(profile, folder, scheduler))
    options = {
        "name": name,
        "job_name": quoted(job_name(profile, folder)),
        "cores": profile.cores,
        "processes": profile.cores,
        "memory": profile.memory,
        "shebang": "#!/bin/bash",
        "python": f"exec {python}",
        "death_timeout": math.ceil(profile.start_timeout),
        "worker_extra_args": [*inherited.pop("worker_extra_args", []), *arguments],
        "job_script_prologue": _prologue(profile, python),
    }
    system, log = SYSTEMS[profile.system], folder.log(name).name
    if system.resources is None:
        return _submit_description(scheduler, options | inherited, profile, log)
    seconds = math.ceil(profile.walltime)
    request = JobResources(profile.cores, profile.memory, seconds, profile.account, log)
    own, directives = system.resources(request)
    own |= {"queue": quoted(profile.queue), "job_extra_directives": directives}
    own["job_directives_skip"] = profile.skip_directives
    job = make_job(profile.system, shlex.quote(scheduler), **options | own | inherited)
    prefix, header = system.prefix, internal(job, "job_header", "dask-jobqueue")
    naming = f"{prefix} {system.naming_option} {job.job_name}"
    usual = [naming, *(line for line in header.splitlines() if line != naming)]  # never skipped
    extra = [f"{prefix} {directive}" for directive in profile.directives]
    job.job_header = "\n".join(_ranked(usual, extra, profile))
    return str(job.job_script())


def _ranked(usual: list[str], extra: list[str], profile: Profile) -> list[str]:
    """The job's directives in order. The later of two wins, so the profile's own come last."""
    return extra + usual if "directives" in profile.site.keys else usual + extra


def _prologue(profile: Profile, python: str) -> list[str]:
    environment = _ENVIRONMENT | profile.environment
    too_late = "echo 'The setup left no time to work. Raise walltime.'; exit 1"
    return [
        # SECONDS holds what a login shell's own start has already taken.
        f"export {DEADLINE}=$(($(date +%s) - SECONDS + {math.ceil(profile.lifetime)}))",
        f"cd {shlex.quote(str(Path.cwd()))}",
        *profile.setup,
        f'if [ "$(date +%s)" -gt "${DEADLINE}" ]; then {too_late}; fi',
        *(f"export {name}={shlex.quote(value)}" for name, value in environment.items()),
        *([_python_check(python)] * (python != shlex.quote(sys.executable))),
    ]


def _python_check(python: str) -> str:
    """A shell line that ends the job if its Python's minor version is not the driver's."""
    refusal = f'"The workers have Python %s, but need {PYTHON}, as the driver has." % v'
    code = f'import sys; v = "%d.%d" % sys.version_info[:2]; v == "{PYTHON}" or sys.exit({refusal})'
    return f"{python} -c {shlex.quote(code)} >/dev/null || exit"


def _worker_options(profile: Profile, folder: JobFolder, scheduler: str) -> list[str]:
    # Left alone, a worker listens on every network, even when its scheduler is on none.
    is_loopback = scheduler.startswith("tls://127.") and not profile.worker_interface
    options = {
        "--protocol": "tls",
        "--tls-ca-file": folder.certificate,
        "--tls-cert": folder.certificate,
        "--tls-key": folder.key,
        "--host": "127.0.0.1" if is_loopback else None,
        "--interface": profile.worker_interface,
        "--local-directory": profile.scratch,
        # A worker serves HTTP even without a dashboard, by default to the whole network.
        "--dashboard-address": "127.0.0.1:0",
    }
    return [*(f"{key}={value}" for key, value in options.items() if value), "--no-dashboard"]


def _submit_description(scheduler: str, options: dict[str, Any], profile: Profile, log: str) -> str:
    """HTCondor's submit description, with the whole script as one line of arguments."""
    # Under `eval`, a comment or a trailing & in one line cannot swallow the next.
    lines = [f"eval {shlex.quote(line)}" for line in options["job_script_prologue"]]
    options = options | {"job_script_prologue": lines, "disk": profile.disk}
    job = make_job(profile.system, scheduler, **options)
    internal(job, "executable", "dask-jobqueue")
    job.executable = "/bin/bash"
    header = internal(job, "job_header_dict", "dask-jobqueue")
    header |= {"output": log, "error": log}
    if profile.account:
        header["accounting_group"] = profile.account
    header = {key: value for key, value in header.items() if key not in profile.skip_directives}
    usual = [f"{key}={value}" for key, value in (header | {"batch_name": job.job_name}).items()]
    pairs = (line.partition("=") for line in _ranked(usual, profile.directives, profile))
    job.job_header_dict = {key.strip(): value.strip() for key, _, value in pairs}
    before, marker, arguments = str(job.job_script()).rpartition('\nArguments = "-c ')
    arguments = f"'{_LOGIN_SHELL}' {arguments}"
    return before + marker + arguments.replace("$", "$(DOLLAR)")


def worker_plugin() -> Any:
    """The plugin that makes a worker leave before its walltime, and applies the TLS workaround.

    Dask's own `--lifetime` counts from a worker's start, which a slow `setup`, a slow import or a
    restart delays. The job script therefore sets an absolute deadline.
    """
    from distributed import WorkerPlugin

    variable = DEADLINE

    class JobWorker(WorkerPlugin):  # Being nested, it travels by value.
        name = "mimc-job"

        def setup(self, worker: Any) -> None:
            import os
            import time
            from contextlib import suppress

            left = max(float(os.environ.get(variable, "1e12")) - time.time(), 0)
            reason = "worker-lifetime-reached"
            worker.loop.call_later(left, worker.close_gracefully, restart=False, reason=reason)
            with suppress(ImportError):  # Its first task says what is wrong with its package.
                from mimc_dist.execution.clusters.tls import isolate_tls_errors

                isolate_tls_errors()

    return JobWorker()
