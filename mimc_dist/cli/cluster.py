"""The commands `mimc cluster script` and `mimc cluster check`."""

from importlib import resources
from pathlib import Path

import click

from mimc_dist.cli import options
from mimc_dist.cli.output import say
from mimc_dist.monitor.formatting import printable


@click.group()
def cluster() -> None:
    """Look into a job-queue profile, as --cluster takes it."""


@cluster.command()
@click.argument("file", type=options.PATH)
def script(file: Path) -> None:
    """Print the job script of the profile FILE. This needs no queue.

    What it takes from Dask's configuration is listed on standard error.
    """
    from mimc_dist.execution.queues.job_folder import JobFolder
    from mimc_dist.execution.queues.profile import read_profile

    profile = read_profile(file)  # first, because it says so if the extra is not installed
    from mimc_dist.execution.queues.script import job_script

    folder = JobFolder(Path(profile.folder, "RUN").absolute())
    for line in profile.site.report:
        click.echo(printable(line), err=True)
    address = f"tls://{profile.host or 'HOST'}:{profile.port or 'PORT'}"
    say(job_script(profile, folder, address, "job1").expandtabs().removesuffix("\n"))


@cluster.command()
@click.argument("file", type=options.PATH)
@click.option("--max-time", type=options.SECONDS, help="Give up after 90, 10m or 2h.")
def check(file: Path, max_time: float | None) -> None:
    """Submit one job with the profile FILE, make a short run on it, and say what is wrong."""
    from mimc_dist.problem.problem import load_problem, problem_estimand
    from mimc_dist.runs.cluster_check import check_queue

    # The run is of a real equation, so that the kernels are tried too.
    with resources.as_file(resources.files("mimc_dist.problem") / "starter.toml") as path:
        starter = problem_estimand(load_problem(path))
    check_queue(file, starter, max_time, say)
