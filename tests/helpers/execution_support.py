"""A cheap sampler with a known answer, and ways to watch real processes."""

import json
import os
import subprocess
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

import mimc_dist as md

LOOPBACK = "127.0.0.1:0"


@dataclass
class Geometric(md.Sampler):
    """Means halve at each level in each direction, so they sum to 4 times `size`.

    A unit of work takes `pause` seconds, and `hook(index, samples)` sees each block first.
    """

    size: float = 0.1
    pause: float = 0.0
    hook: object = None
    directions = 2

    def cost(self, index):
        return 2.0 ** sum(index)

    def block_size(self, index):
        return 1024 >> sum(index)

    def sample(self, index, samples, rng):
        if self.hook:
            self.hook(index, samples)
        if self.pause:
            time.sleep(self.pause * len(samples) * self.cost(index))
        return 2.0 ** -sum(index) * (self.size + 0.3 * rng.standard_normal(len(samples)))


def until(condition, timeout=90):
    """Wait for `condition()` to be true, and return it."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def saved_work(folder):
    path = Path(folder, "result.json")
    return json.loads(path.read_text())["work"] if path.exists() else 0


def workers_of(pid=None):
    found = []
    for child in psutil.Process(pid).children():
        with suppress(psutil.Error):
            found += [child] if "local.worker" in " ".join(child.cmdline()) else []
    return found


def have_ended(processes):
    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return not any(map(is_alive, processes))


@contextmanager
def started(command, cwd):
    """A process in a group of its own, as a shell starts it, that can import these helpers."""
    process = subprocess.Popen(
        [str(word) for word in command],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parent)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    with process:
        try:
            yield process
        finally:
            process.kill()
