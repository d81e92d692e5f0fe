"""Running the command through a real queue, as a user would."""

import json
import subprocess
from contextlib import contextmanager
from functools import cache

import psutil
from slurm_node import wait_for
from support import CASES, MIMC, ROOT, bits, case

import mimc_dist as md

TOL, SEED = 1e-3, 5
MAIN_JOB = [str(CASES / "paper-nonlinear.toml"), f"--tol={TOL}", f"--seed={SEED}", "--json"]
MAIN_JOB += ["--dashboard-address=127.0.0.1:0"]


@cache
def undisturbed():
    return bits(md.estimate(case("paper-nonlinear"), TOL, seed=SEED, workers=0))


class Desk:
    """A folder from which a user submits. Its name needs quoting."""

    def __init__(self, queue, path, **usual):
        self.queue, self.path, self.usual, self.processes = queue, path, usual, []
        path.mkdir()

    def profile(self, **changes):
        keys = {"system": "slurm", "cores": 1, "memory": "600MB", "walltime": "10m", "max_jobs": 1}
        keys |= self.usual | changes
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        preload = json.dumps([str(ROOT / "tests" / "helpers" / "slurm_brake.py")])
        lines.append(f"environment.DASK_DISTRIBUTED__WORKER__PRELOAD = '{preload}'")
        (self.path / "queue.toml").write_text("\n".join(lines))

    def start(self, *arguments, **variables):
        with (self.path / "out").open("w") as out, (self.path / "err").open("w") as err:
            options = {"cwd": self.path, "env": self.queue.environment | variables}
            command = self.queue.command(*MIMC, *arguments, cwd=self.path)
            self.processes.append(subprocess.Popen(command, stdout=out, stderr=err, **options))
        return self.processes[-1]

    def start_run(self, *, braked=False, **variables):
        if braked:
            (self.path / "brake").touch()
        return self.start("run", *MAIN_JOB, "--out=run", "--cluster=queue.toml", **variables)

    def text(self, name):
        return (self.path / name).read_text()

    def wait_for(self, condition, what):
        def checked():
            assert all(process.poll() is None for process in self.processes), self.text("err")
            return condition()

        return wait_for(checked, what)

    def held_job(self, besides=()):
        """A running job whose worker is in the middle of a batch."""

        def find():
            marked = {mark.name.removeprefix("held-") for mark in self.path.glob("held-*")}
            return (marked - set(besides)) & set(self.queue.jobs("RUNNING"))

        return min(self.wait_for(find, "a worker to hold a batch"))

    def worker_of(self, job):
        return psutil.Process(int(self.wait_for(lambda: self.text(f"held-{job}"), "its pid")))

    def result(self, driver):
        """The run's JSON, once it has ended with the bits of an undisturbed run."""
        assert driver.wait(180) == 0, self.text("err")
        result = json.loads(self.text("out"))
        assert bits(result) == undisturbed()
        return result

    def is_clean(self):
        return not self.queue.jobs() and not list(self.path.rglob("*.pem"))


@contextmanager
def desk_at(queue, path, **usual):
    desk = Desk(queue, path / "Ada's 100% $(desk)", **usual)
    try:
        yield desk
    finally:
        for process in desk.processes:
            process.kill()
            process.wait()
        queue.clear()
        # A janitor that lost its queue would go on trying for minutes.
        wait_for(lambda: not any(desk.path.rglob("*.receipt")), "the janitors to finish", 60)
