"""The elliptic example with its answer, and small programs that behave or fail as they are told."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from functools import cache
from urllib.request import urlopen

import numpy as np
import psutil
from execution_support import until
from slurm_node import free_ports
from support import ROOT, skip_without


@cache
def elliptic_answer(nodes=20):
    """E of the integral of u, from a u' = c - x, by Gauss-Legendre and Gauss-Hermite rules."""
    x, dx = np.polynomial.legendre.leggauss(48)
    x, dx = (x + 1) / 2, dx / 2
    xi, weights = np.polynomial.hermite_e.hermegauss(nodes)
    inverse, chance = np.ones((1, len(x))), np.ones(1)
    for k in range(1, 5):
        factor = np.exp(-np.outer(xi, np.cos(k * np.pi * x) / k))
        inverse = (inverse[:, None] * factor).reshape(-1, len(x))
        chance = np.outer(chance, weights / weights.sum()).ravel()
    m0, m1, m2 = (inverse @ (dx * x**power) for power in range(3))
    return float(chance @ (m2 - m1**2 / m0))


def build_elliptic(folder):
    """A copy of the example in `folder`, compiled."""
    if not shutil.which("cc"):
        skip_without("a C compiler")
    shutil.copytree(ROOT / "examples" / "elliptic", folder, dirs_exist_ok=True)
    subprocess.run(["cc", "-O2", "-o", "elliptic", "elliptic.c", "-lm"], cwd=folder, check=True)
    return folder


@contextmanager
def serving(script):
    """The address and the process of a UM-Bridge server, whose script takes its port."""
    [port] = free_ports(1)
    url = f"http://127.0.0.1:{port}"

    def answers():
        assert server.poll() is None
        with suppress(OSError), urlopen(f"{url}/Info"):
            return True

    with subprocess.Popen([sys.executable, script, str(port)], stdout=subprocess.DEVNULL) as server:
        try:
            until(answers)
            yield url, psutil.Process(server.pid)
        finally:
            server.kill()


def script(folder, body, name="model.sh"):
    """An executable shell script, which starts far sooner than Python."""
    path = folder / name
    path.write_text(f"#!/bin/sh\n{body}\n")
    os.chmod(path, 0o755)
    return path
