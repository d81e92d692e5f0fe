"""Kills and freezes real workers and drivers at random: `make chaos`.

Each run is resumed until it converges, and must then have the bits of an undisturbed one. No
process may be left behind. Only processes that this command started are signalled.
"""

import json
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import click
import psutil

PROBLEM = Path(__file__).parent.parent / "examples" / "paper-nonlinear.toml"
MIMC = [sys.executable, "-m", "mimc_dist"]
#: Each fault, and how often it is chosen. A worker that is frozen for good is never thawed.
FAULTS = {
    "kill a worker": 6,
    "freeze a worker for a while": 4,
    "freeze a worker for good": 3,
    "kill all workers": 1,
    "freeze the driver for a while": 2,
    "kill the driver": 1,
    "interrupt the driver": 1,
}
#: The mean seconds between faults, and the longest of a passing freeze.
PAUSE, LONGEST_FREEZE = 1.2, 4.0
#: A run that is left in peace must end within these seconds, and a dead one's workers within these.
STALLED, LINGERING = 300, 15


class Run:
    """One run folder, and each driver that works on it in turn."""

    def __init__(self, folder: Path, arguments: list[str], workers: int) -> None:
        self.folder, self.arguments, self.workers = folder, arguments, workers
        self.seen: set[psutil.Process] = set()
        self.start()

    def start(self) -> None:
        is_begun = (self.folder / "run.json").exists()
        words = ["resume", self.folder] if is_begun else [*self.arguments, "--out", self.folder]
        words += [f"--workers={self.workers}", "--dashboard-address=127.0.0.1:0"]
        with self.folder.with_suffix(".log").open("a") as log:
            self.driver = subprocess.Popen([*MIMC, *words], stdout=log, stderr=log)

    def children(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            found = [c for c in psutil.Process(self.driver.pid).children() if is_alive(c)]
            self.seen.update(found)
            return found
        return []

    def await_clean_end(self) -> None:
        self.driver.wait(STALLED)
        deadline = time.monotonic() + LINGERING
        while left := [process for process in self.seen if is_alive(process)]:
            if time.monotonic() > deadline:
                message = f"Processes were left behind: {left}"
                for process in left:
                    process.kill()
                raise click.ClickException(message)
            time.sleep(0.05)


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def strike(run: Run, fault: str, dice: random.Random) -> bool:
    """Returns whether there was anything to strike."""
    workers = run.children()
    if not workers:
        return False
    victims = workers if "all" in fault else [dice.choice(workers)]
    victims = [psutil.Process(run.driver.pid)] if "driver" in fault else victims
    number = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "interrupt": signal.SIGINT}
    for victim in victims:
        with suppress(psutil.NoSuchProcess):
            victim.send_signal(number[fault.split()[0]])
            if "while" in fault:
                time.sleep(dice.uniform(0, LONGEST_FREEZE))
                victim.resume()
    if fault in ("kill the driver", "interrupt the driver"):
        run.await_clean_end()
        run.start()
    return True


def bits(folder: Path) -> list[object]:
    result = json.loads((folder / "result.json").read_text())
    return [result[key] for key in ("status", "estimate", "rmse", "work", "indices", "probes")]


@click.command(help=__doc__)
@click.option("--faults", default=200, show_default=True, help="At least this many in all.")
@click.option("--workers", default=3, show_default=True)
@click.option("--tol", default=6e-5, show_default=True)
@click.option("--seed", default=1, show_default=True)
def main(faults: int, workers: int, tol: float, seed: int) -> None:
    dice, done, number = random.Random(seed), Counter(), 0
    arguments = ["run", str(PROBLEM), f"--tol={tol}", f"--seed={seed}"]
    with tempfile.TemporaryDirectory() as scratch:
        calm = Run(Path(scratch, "calm"), arguments, workers)
        calm.await_clean_end()
        while done.total() < faults:
            run = Run(Path(scratch, f"run-{(number := number + 1)}"), arguments, workers)
            try:
                while done.total() < faults:
                    time.sleep(dice.expovariate(1 / PAUSE))
                    if run.driver.poll() is not None:
                        break
                    [fault] = dice.choices(list(FAULTS), list(FAULTS.values()))
                    done[fault] += strike(run, fault, dice)
                run.children()
                run.await_clean_end()
            finally:
                run.driver.kill()
            if run.driver.returncode or bits(run.folder) != bits(calm.folder):
                log = run.folder.with_suffix(".log").read_text()
                raise click.ClickException(f"Run {number} went wrong. It said:\n{log[-4000:]}")
            click.echo(f"Run {number} has the same bits; {done.total()} faults so far.")
    for fault, count in done.most_common():
        click.echo(f"{count:5}  {fault}")
    click.echo("Every run had the same bits, and left no process behind.")


if __name__ == "__main__":
    main()
